"""A user's first slot: which window of delays, and which powers in it, explain the pilots best."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.estimators.offgrid import powers
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.error import expected_error
from torchcsi.estimators.offgrid.iterative import Iterative, MeanField
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.estimators.offgrid.powers import FIRST_NOISE, PowerGrid, Prior, Rule, ascend
from torchcsi.estimators.offgrid.state import Belief, Outcome
from torchcsi.estimators.offgrid.window import (
    Window,
    candidates,
    search_cost,
    tap_evidence,
    widened,
)
from torchcsi.tensors import abs2, put, rows_where, take

# Powers that differ between angles fit more noise than equal ones. They must gain so many nats
# for each pilot that their atoms take up, as in Akaike's criterion.
_ANGLES_PRICE = 0.4
_CHANCE_GAIN = 0.42  # nats a pilot that equal powers gain over white noise at 0 dB SNR
_STILL_LEARNING = 0.3  # nats a pilot that a step from the network's powers must gain to go on
_GIVEN_ROUNDS = 4  # more fit the noise of a few pilots, and forget the prior

Network = Callable[[Posterior, Tensor, Tensor, Tensor | None], tuple[Prior, Tensor]]
"""(posterior, y [B, R, P] of unit power, inside [B, 1, D], σ² [B] if known) to a prior and α.

It leaves the posterior factored under that prior, of which only the ratio γ/σ² need be right.
"""


@dataclass(frozen=True)
class FirstSlot:
    """Fits y [B, R, P] of unit power, whose root mean square was `scale` [B].

    Attributes:
        noise: σ² [B], where it is known.
        network: gives the powers to start from; else the matched filter does.
        given: a caller's powers [B, A, all delays from zero on], which take the place of both.
        unaided_noise: σ² [B] as it was found without them, from which they start.
    """

    posterior: Posterior
    y: Tensor
    scale: Tensor
    noise: Tensor | None
    network: Network | None
    given: Tensor | None = None
    unaided_noise: Tensor | None = None

    def fit(self, num_taps: int, period: int, aided: "FirstSlot | None" = None) -> Outcome:
        """The same slot `aided` by given powers counts where y is likelier with them."""
        best = self.search(num_taps, period)
        if aided is not None:
            found = replace(aided, unaided_noise=best.outcome.belief.noise).search(num_taps, period)
            rows = rows_where(found.cost < best.cost)
            put(best, rows, take(found, rows))
        return best.outcome

    def search(self, num_taps: int, period: int) -> "_Fit":
        """In the hinted window, then in its rival, then in ones that take in what is left over."""
        size, everyone = self.posterior.atoms.grid.num_subcarriers, self._everyone
        hinted, rival = candidates(self._evidence(), num_taps, period)
        best = self._fit_in(hinted, everyone)

        def consider(window: Window, differs: Tensor) -> Tensor:
            """Returns who [B] is better off in `window`."""
            moved = torch.zeros_like(differs)
            if len(rows := rows_where(differs)):
                found = self._fit_in(take(window, rows), rows)
                moved[rows] = found.cost + search_cost(size) < best.cost[rows]
                put(best, rows_where(moved), take(found, rows_where(moved[rows])))
            return moved

        consider(rival, rival.start != hinted.start)
        growing = torch.ones_like(everyone, dtype=torch.bool)
        while growing.any():  # a path that is taken in can uncover a weaker one
            window = Window(best.outcome.belief.start, best.outcome.belief.width)
            wider = widened(window, best.left_over, period)
            growing = consider(wider, growing & (wider.width > window.width))
        return best

    def differentiable_response(self, num_taps: int, period: int) -> Tensor:
        """The network's own estimate [B, R, M, N], in the window that the evidence favours."""
        assert self.network is not None
        _, window = candidates(self._evidence(), num_taps, period)
        y = self.posterior.advanced(self.y, window.start)
        _, alpha = self.network(self.posterior, y, window.inside, self.noise)
        return self._response(alpha, window)

    @property
    def _everyone(self) -> Tensor:
        return torch.arange(len(self.y), device=self.y.device)

    def _evidence(self) -> Tensor:
        evidence = tap_evidence(self.posterior.atoms, self.y)
        if self.given is None:
            return evidence
        # Given powers count as the evidence that the pilots would give of such paths.
        profile = self.given.sum(1).unflatten(1, (-1, self.posterior.atoms.grid.fineness)).sum(2)
        return evidence + self.y.shape[2] * profile / profile.sum(1, keepdim=True).clamp(min=1e-30)

    def _response(self, alpha: Tensor, window: Window) -> Tensor:
        band = self.posterior.atoms.grid.to_band(self.posterior.gains(alpha))
        return delayed(band, window.start[:, None, None])

    def _fit_in(self, window: Window, rows: Tensor) -> "_Fit":
        posterior, atoms = self.posterior, self.posterior.atoms
        y = posterior.advanced(self.y[rows], window.start)
        prior, cost = self._learn(y, window, rows)
        alpha = posterior.solve(y)
        response, left_over = self._response(alpha, window), tap_evidence(atoms, alpha)
        zero, power = torch.zeros_like(cost), atoms.grid.on_circle(prior.power)
        place = (window.start.clone(), window.width.clone())
        belief = Belief(
            self.scale[rows], *place, power, prior.noise, prior.flat, zero, zero.clone(), response
        )
        return _Fit(Outcome(belief, response, expected_error(posterior)), cost, left_over)

    def _learn(self, y: Tensor, window: Window, users: Tensor) -> tuple[Prior, Tensor]:
        """Powers by angle, or equal ones where those explain the pilots as well; and their cost."""
        posterior, atoms = self.posterior, self.posterior.atoms
        noise = None if self.noise is None else self.noise[users]
        inside = window.steps_inside(atoms.grid.fineness)
        grid, count = PowerGrid(atoms.grid, atoms.energy), y.shape[2]

        def climb(
            prior: Prior, rows: Tensor | slice, rule: Rule, rounds: int = powers.COLD_ROUNDS
        ) -> tuple[Prior, Tensor]:
            if noise is not None:
                prior = prior._replace(noise=noise[rows])
            posterior.assume_one_slot(prior.power, prior.noise)
            steps = (inside[rows], rule, rounds, noise is None)
            return ascend(posterior, grid, y[rows], prior, *steps)

        if self.given is not None:
            assert self.unaided_noise is not None
            delays = torch.arange(inside.shape[2], device=y.device)
            delays = atoms.grid.fineness * window.start[:, None, None] + delays
            given = self.given[users].take_along_dim(delays % self.given.shape[2], 2)
            start = grid.given(given, self.unaided_noise[users], inside, count)
            # The mean field misjudges sharp powers, so its steps would lead them astray.
            rounds = 0 if isinstance(posterior, Iterative) else _GIVEN_ROUNDS
            return climb(start, slice(None), powers.FROM_GIVEN, rounds)
        each = abs2(atoms.correlate(y, inside.shape[2])) / atoms.energy
        if self.network is None:
            start = grid.start(each.mean((1, 2)), inside, False, count)
            prior, cost = climb(start, slice(None), powers.FROM_COLD)
            # Where the noise has risen, the first steps took some of it for paths.
            if noise is None and len(risen := rows_where(prior.noise > FIRST_NOISE)):
                again = take(start._replace(noise=prior.noise), risen)
                again, cost[risen] = climb(again, risen, powers.FROM_COLD)
                put(prior, risen, again)
                posterior.assume_one_slot(prior.power, prior.noise)
        else:
            prior, _ = self.network(posterior, y, inside, noise)
            if noise is None:
                posterior.rescale(posterior.cost(y)[1] / y[0].numel())
                prior = Prior(posterior.power, posterior.noise, prior.flat)
            steps = (inside, powers.REFINING, powers.COLD_ROUNDS, noise is None, _STILL_LEARNING)
            prior, cost = ascend(posterior, grid, y, prior, *steps)

        beams = (each[:, :, :, atoms.grid.orthogonal] * inside[:, None, None]).flatten(1, 3).mT
        if len(unclear := rows_where(directionality(beams) < 1)):
            start = grid.start(each[unclear].mean((1, 2)), inside[unclear], True, count)
            level, level_cost = climb(start, unclear, powers.FROM_COLD)
            taken = MeanField.of(atoms, prior.power[unclear], prior.noise[unclear]).taken
            margin = _ANGLES_PRICE * taken.sum((1, 2))
            # Equal powers earn the margin only where they beat white noise, which costs a nat a
            # value. But an undescribed array is taken for a line, whose angles may mean nothing.
            if atoms.grid.array.columns < atoms.grid.array.num_ports:
                margin = margin.minimum(y[0].numel() - level_cost - _CHANCE_GAIN * count)
            better = rows_where(level_cost - margin < cost[unclear])
            put(prior, unclear[better], take(level, better))
            cost[unclear[better]] = (level_cost - margin)[better]
            posterior.assume_one_slot(prior.power, prior.noise)
        return prior, cost


class _Fit(NamedTuple):
    """In one window: its negative log likelihood [B], and each tap's evidence [B, N] in α."""

    outcome: Outcome
    cost: Tensor
    left_over: Tensor
