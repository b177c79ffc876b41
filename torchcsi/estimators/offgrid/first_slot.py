"""A UE's first slot: which window of delays, and which powers in it, explain its pilots best.

Every choice here is a comparison of likelihoods. `FirstSlot.search` compares windows, and
`window_powers.py` learns the powers in each.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.estimators.offgrid.error import expected_error, overfitting
from torchcsi.estimators.offgrid.halves import BandHalves
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.estimators.offgrid.state import AngleDelayBelief, SlotFit
from torchcsi.estimators.offgrid.window import (
    Window,
    candidates,
    search_cost,
    tap_evidence,
    widened,
)
from torchcsi.estimators.offgrid.window_powers import (
    GivenPowers,
    Network,
    WindowLearning,
    WindowProblem,
)
from torchcsi.tensors import empty_rows, put, rows_where, take


class WindowFit(NamedTuple):
    """The fit in one window, its cost [B], and each tap's evidence [B, N] in what it leaves."""

    fit: SlotFit
    cost: Tensor
    left_over: Tensor


@dataclass(frozen=True)
class FirstSlot:
    """The first slot of B UEs.

    Attributes:
        halves: the posterior's quicker stand-in, if it has one.
        y: [B, R, P], of unit power.
        scale: [B], the root mean square that y had.
        noise: σ² [B], if it is known.
        num_taps: L; the paths are first looked for round taps 0..L-1.
        period: the distance in taps at which the pilots confuse delays.
        batch_size: the UEs that are fitted together. It affects only speed and memory.
        network: gives the powers to start from; without one the matched filter does.
        given: a caller's powers, which take the place of both.
    """

    posterior: Posterior
    halves: BandHalves | None
    y: Tensor
    scale: Tensor
    noise: Tensor | None
    num_taps: int
    period: int
    batch_size: int
    network: Network | None
    given: GivenPowers | None = None

    def fit(self) -> SlotFit:
        return self.search().fit

    def fit_with_powers(self, power: Tensor, posterior: Posterior) -> SlotFit:
        """Fit with and without a caller's powers, and keep for each UE the likelier fit.

        `power` [B, A, all delays] lies on the grid of `posterior`, which may be a finer one.
        """
        best = self.search()
        given = GivenPowers(power, best.fit.belief.noise)
        aided = replace(self, posterior=posterior, halves=None, given=given).search()
        helped = rows_where(aided.cost < best.cost)
        put(best, helped, take(aided, helped))
        return best.fit

    def search(self) -> WindowFit:
        """Fit in the hinted window, then where the evidence lies, then in ever wider windows."""
        # The halves mean many pilots, with which a shorter, "lean" window is safe to start from.
        lean = self.network is not None and self.halves is not None
        windows = candidates(self._tap_evidence(), self.num_taps, self.period, lean)
        best = self._fit_everyone(windows.first)
        self._try_window(best, windows.favoured, windows.favoured.start != windows.first.start)

        # A path that is taken in can uncover a weaker one, so the widening repeats.
        growing = torch.ones_like(self.scale, dtype=torch.bool)
        while growing.any():
            window = best.fit.belief.window
            wider = widened(window, best.left_over, self.period)
            growing = self._try_window(best, wider, growing & (wider.width > window.width))
        return best

    def differentiable_response(self) -> Tensor:
        """The network's own estimate [B, R, M, N], in the window that the evidence favours.

        No wider one is tried, so this window is never lean.
        """
        assert self.network is not None
        window = candidates(self._tap_evidence(), self.num_taps, self.period).favoured
        everyone = torch.arange(len(self.y), device=self.y.device)
        problem = self._problem(window, everyone)
        prior = self.network(problem)
        self.posterior.assume_one_slot(prior.power, prior.noise)
        return self._response(self.posterior.solve_with_gradient(problem.y), window)

    def _fit_everyone(self, window: Window) -> WindowFit:
        everyone = torch.arange(len(self.y), device=self.y.device)
        fits = None
        for rows in everyone.split(self.batch_size):
            found = self._fit_in(take(window, rows), rows)
            if fits is None:
                fits = empty_rows(found, len(everyone))
            put(fits, rows, found)
        assert fits is not None
        return fits

    def _try_window(self, best: WindowFit, window: Window, tries: Tensor) -> Tensor:
        """Fit the UEs `tries` [B] in `window`. Updates `best`, and returns who [B] gained."""
        is_better = torch.zeros_like(tries)
        if not tries.any():
            return is_better
        for rows in rows_where(tries).split(self.batch_size):
            found = self._fit_in(take(window, rows), rows)
            wins = found.cost + search_cost(self.posterior.grid.num_subcarriers) < best.cost[rows]
            put(best, rows[wins], take(found, rows_where(wins)))
            is_better[rows] = wins
        return is_better

    def _fit_in(self, window: Window, rows: Tensor) -> WindowFit:
        """The fit of the UEs `rows`, in their `window`."""
        posterior = self.posterior
        problem = self._problem(window, rows)
        y = problem.y
        learning = WindowLearning(problem)
        if self.given is not None:
            learned = learning.from_given(take(self.given, rows), window)
        elif self.network is not None:
            learned = learning.or_flat(learning.from_network(self.network))
        else:
            learned = learning.or_flat(learning.from_matched_filter())

        alpha = posterior.solve(y)
        response = self._response(alpha, window)
        belief = AngleDelayBelief(
            scale=self.scale[rows],
            start=window.start.clone(),
            width=window.width.clone(),
            power=posterior.grid.stored_powers(learned.prior.power),
            noise=learned.prior.noise,
            flat=learned.prior.flat,
            doppler=torch.zeros_like(learned.cost),
            jitter=torch.zeros_like(learned.cost),
            response=response,
        )
        left_over = tap_evidence(posterior.atoms, alpha)
        error = expected_error(posterior) * overfitting(posterior, belief.flat, y.shape[1])
        return WindowFit(SlotFit(belief, response, error), learned.cost, left_over)

    def _problem(self, window: Window, rows: Tensor) -> WindowProblem:
        """That of the UEs `rows`, in their `window`."""
        return WindowProblem(
            posterior=self.posterior,
            halves=self.halves,
            y=self.posterior.made_earlier(self.y[rows], window.start),
            inside=window.inside(self.posterior.grid.fineness),
            known_noise=None if self.noise is None else self.noise[rows],
        )

    def _response(self, alpha: Tensor, window: Window) -> Tensor:
        in_window = self.posterior.grid.to_band(self.posterior.gains(alpha))
        return delayed(in_window, window.start[:, None, None])

    def _tap_evidence(self) -> Tensor:
        batches = self.y.split(self.batch_size)
        evidence = torch.cat([tap_evidence(self.posterior.atoms, y) for y in batches])
        if self.given is None:
            return evidence
        # Given powers count as the evidence that the pilots would give of such paths.
        by_step = self.given.power.sum(1)
        by_tap = by_step.unflatten(1, (-1, self.posterior.grid.fineness)).sum(2)
        return evidence + self.y.shape[2] * by_tap / by_tap.sum(1, keepdim=True).clamp(min=1e-30)
