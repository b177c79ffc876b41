"""A UE's first slot: which window of delays, and which powers in it, explain its pilots best.

Every choice here is a comparison of likelihoods. `FirstSlot.search` compares windows. In each
window, sparse Bayesian learning starts from the matched filter, from a network or from a caller's
powers, and its result is compared with powers that are flat over the angles.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.estimators.offgrid import powers
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.error import expected_error, overfitting
from torchcsi.estimators.offgrid.mean_field import CoarseField
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.estimators.offgrid.powers import LearnedPrior, PowerLearner, Prior, StepRule
from torchcsi.estimators.offgrid.state import AngleDelayBelief, SlotFit
from torchcsi.estimators.offgrid.window import (
    Window,
    candidates,
    search_cost,
    tap_evidence,
    widened,
)
from torchcsi.tensors import abs2, put, rows_where, take


@dataclass(frozen=True)
class FirstSlotTuning:
    """Chosen by hand; no script fits them.

    Attributes:
        cold_rounds: of MacKay's update from the matched filter.
        rounds: the same for flat powers, and the most from the network's.
        given_rounds: the same from a caller's powers. More fit the noise of a few pilots, and
            forget the prior.
        least_gain: the nats per received value that a step from the network's powers must gain
            for another to follow.
        angle_penalty: the nats per degree of freedom that powers by angle must gain over flat ones.
        chance_gain: the nats per pilot that flat powers gain over white noise at 0 dB SNR.
    """

    cold_rounds: int = 9
    rounds: int = 7
    given_rounds: int = 4
    least_gain: float = 0.3
    angle_penalty: float = 0.4
    chance_gain: float = 0.42


TUNING = FirstSlotTuning()

Network = Callable[[Posterior, Tensor, Tensor, Tensor | None], tuple[Prior, Tensor]]
"""From (posterior, y [B, R, P] of unit power, inside [B, 1, D], σ² [B] if known) to (prior, α).

It leaves the posterior factored under that prior, of which only the ratio γ/σ² need be right.
"""


class GivenPowers(NamedTuple):
    """A caller's powers [B, A, all delays from zero on], and the σ² [B] to start from with them."""

    power: Tensor
    noise: Tensor


class WindowFit(NamedTuple):
    """The fit in one window, its cost [B], and each tap's evidence [B, N] in what it leaves."""

    fit: SlotFit
    cost: Tensor
    left_over: Tensor


@dataclass(frozen=True)
class FirstSlot:
    """The first slot of B UEs.

    Attributes:
        y: [B, R, P], of unit power.
        scale: [B], the root mean square that y had.
        noise: σ² [B], if it is known.
        num_taps: L; the paths are first looked for round taps 0..L-1.
        period: the distance in taps at which the pilots confuse delays.
        network: gives the powers to start from; without one the matched filter does.
        given: a caller's powers, which take the place of both.
    """

    posterior: Posterior
    y: Tensor
    scale: Tensor
    noise: Tensor | None
    num_taps: int
    period: int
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
        aided = replace(self, posterior=posterior, given=given).search()
        helped = rows_where(aided.cost < best.cost)
        put(best, helped, take(aided, helped))
        return best.fit

    def search(self) -> WindowFit:
        """Fit in the hinted window, then where the evidence lies, then in ever wider windows."""
        windows = candidates(self._tap_evidence(), self.num_taps, self.period)
        everyone = torch.arange(len(self.y), device=self.y.device)
        best = self._fit_in(windows.first, everyone)
        self._try_window(best, windows.favoured, windows.favoured.start != windows.first.start)

        # A path that is taken in can uncover a weaker one, so the widening repeats.
        growing = torch.ones_like(everyone, dtype=torch.bool)
        while growing.any():
            window = best.fit.belief.window
            wider = widened(window, best.left_over, self.period)
            growing = self._try_window(best, wider, growing & (wider.width > window.width))
        return best

    def differentiable_response(self) -> Tensor:
        """The network's own estimate [B, R, M, N], in the window that the evidence favours."""
        assert self.network is not None
        window = candidates(self._tap_evidence(), self.num_taps, self.period).favoured
        y = self.posterior.made_earlier(self.y, window.start)
        _, alpha = self.network(self.posterior, y, window.inside(), self.noise)
        return self._response(alpha, window)

    def _try_window(self, best: WindowFit, window: Window, tries: Tensor) -> Tensor:
        """Fit the UEs `tries` [B] in `window`. Updates `best`, and returns who [B] gained."""
        is_better = torch.zeros_like(tries)
        rows = rows_where(tries)
        if len(rows):
            found = self._fit_in(take(window, rows), rows)
            wins = found.cost + search_cost(self.posterior.grid.num_subcarriers) < best.cost[rows]
            put(best, rows[wins], take(found, rows_where(wins)))
            is_better[rows] = wins
        return is_better

    def _fit_in(self, window: Window, rows: Tensor) -> WindowFit:
        """The fit of the UEs `rows`, in their `window`."""
        posterior = self.posterior
        y = posterior.made_earlier(self.y[rows], window.start)
        known_noise = None if self.noise is None else self.noise[rows]
        learning = _Learning(posterior, y, window.inside(posterior.grid.fineness), known_noise)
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

    def _response(self, alpha: Tensor, window: Window) -> Tensor:
        in_window = self.posterior.grid.to_band(self.posterior.gains(alpha))
        return delayed(in_window, window.start[:, None, None])

    def _tap_evidence(self) -> Tensor:
        evidence = tap_evidence(self.posterior.atoms, self.y)
        if self.given is None:
            return evidence
        # Given powers count as the evidence that the pilots would give of such paths.
        by_step = self.given.power.sum(1)
        by_tap = by_step.unflatten(1, (-1, self.posterior.grid.fineness)).sum(2)
        return evidence + self.y.shape[2] * by_tap / by_tap.sum(1, keepdim=True).clamp(min=1e-30)


class _Learning:
    """The ways to learn the powers in one window. Each leaves the posterior factored under them.

    Args:
        y: [B, R, P], made earlier so that the window starts at delay zero.
        inside: [B, 1, D], the window.
        known_noise: σ² [B], if it is known.
    """

    def __init__(
        self, posterior: Posterior, y: Tensor, inside: Tensor, known_noise: Tensor | None
    ) -> None:
        self.posterior = posterior
        self.y = y
        self.inside = inside
        self.known_noise = known_noise
        self.num_pilots = y.shape[2]
        atoms = posterior.atoms
        self.learner = PowerLearner(atoms.grid, atoms.energy)
        self.matched = abs2(atoms.correlate(y, inside.shape[2])) / atoms.energy  # [B, R, Q, A, D]

    def from_matched_filter(self) -> LearnedPrior:
        start = self.learner.from_matched_filter(
            self.matched.mean((1, 2)), self.inside, self.num_pilots, flat=False
        )
        learned = self._learn_from(start, powers.FROM_COLD, TUNING.cold_rounds)
        if self.known_noise is not None:
            return learned

        # Where the noise has risen, the first steps took some of it for paths. So start again.
        risen = rows_where(learned.prior.noise > powers.TUNING.first_noise)
        if len(risen):
            start = take(start._replace(noise=learned.prior.noise), risen)
            put(
                learned, risen, self._learn_from(start, powers.FROM_COLD, TUNING.cold_rounds, risen)
            )
            self.posterior.assume_one_slot(learned.prior.power, learned.prior.noise)
        return learned

    def from_network(self, network: Network) -> LearnedPrior:
        posterior = self.posterior
        start, _ = network(posterior, self.y, self.inside, self.known_noise)
        if self.known_noise is None:
            # The likeliest common scale of γ and σ² makes the misfit one per received value.
            posterior.rescale(posterior.likelihood(self.y).misfit / self.y[0].numel())
            start = Prior(posterior.power, posterior.noise, start.flat)
        return self.learner.learn(
            posterior,
            self.y,
            start,
            self.inside,
            rule=powers.REFINING,
            rounds=TUNING.rounds,
            learns_noise=self.known_noise is None,
            least_gain=TUNING.least_gain,
        )

    def from_given(self, given: GivenPowers, window: Window) -> LearnedPrior:
        grid = self.posterior.grid
        steps = torch.arange(self.inside.shape[2], device=self.y.device)
        delays = (grid.fineness * window.start[:, None, None] + steps) % grid.num_delays
        in_window = given.power.take_along_dim(delays, 2)
        start = self.learner.from_given(in_window, given.noise, self.inside, self.num_pilots)
        return self._learn_from(start, powers.FROM_GIVEN, TUNING.given_rounds)

    def or_flat(self, by_angle: LearnedPrior) -> LearnedPrior:
        """`by_angle`, or powers that are flat over the angles where those explain y as well.

        Flat powers are tried for the UEs whose matched filter shows no clear plane waves. Powers
        by angle fit more of the noise, so they pay a penalty per degree of freedom, as in Akaike's
        information criterion.
        """
        grid = self.posterior.grid
        in_beams = self.matched[:, :, :, grid.dft_beams] * self.inside[:, None, None]
        unclear = rows_where(directionality(in_beams.flatten(1, 3).mT) < 1)
        if len(unclear) == 0:
            return by_angle

        start = self.learner.from_matched_filter(
            self.matched[unclear].mean((1, 2)), self.inside[unclear], self.num_pilots, flat=True
        )
        flat = self._learn_from(start, powers.FLAT, TUNING.rounds, unclear)

        rival = take(by_angle, unclear)
        field = CoarseField.of(self.posterior.atoms, rival.prior.power, rival.prior.noise)
        penalty = TUNING.angle_penalty * field.degrees_of_freedom.sum((1, 2))
        # On a panel, the penalty is at most what flat powers gain over white noise, which costs
        # one nat per value. On a line it is always paid in full: an array that the caller did not
        # describe is taken for a line, and then its angles may mean nothing.
        if grid.array.columns < grid.array.num_ports:
            gain_over_noise = self.y[0].numel() - flat.cost
            penalty = penalty.minimum(gain_over_noise - TUNING.chance_gain * self.num_pilots)

        flat = LearnedPrior(flat.prior, flat.cost - penalty)
        wins = rows_where(flat.cost < rival.cost)
        put(by_angle, unclear[wins], take(flat, wins))
        self.posterior.assume_one_slot(by_angle.prior.power, by_angle.prior.noise)
        return by_angle

    def _learn_from(
        self, start: Prior, rule: StepRule, rounds: int, rows: Tensor | None = None
    ) -> LearnedPrior:
        """MacKay's update from `start`, which is the prior of the UEs `rows` or of all."""
        chosen = slice(None) if rows is None else rows
        if self.known_noise is not None:
            start = start._replace(noise=self.known_noise[chosen])
        self.posterior.assume_one_slot(start.power, start.noise)
        return self.learner.learn(
            self.posterior,
            self.y if rows is None else self.y[rows],
            start,
            self.inside[chosen],
            rule=rule,
            rounds=rounds,
            learns_noise=self.known_noise is None,
        )
