"""The ways to learn a first slot's powers in one window of delays.

Sparse Bayesian learning starts from the matched filter, from a network or from a caller's powers.
Its result is then compared with powers that are flat over the angles.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid import powers
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.halves import BandHalves
from torchcsi.estimators.offgrid.mean_field import CoarseField
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.estimators.offgrid.powers import (
    LearnedPrior,
    PowerLearner,
    Prior,
    StepRule,
    log_ratio,
)
from torchcsi.estimators.offgrid.window import Window
from torchcsi.tensors import abs2, put, rows_where, take


@dataclass(frozen=True)
class LearningTuning:
    """Chosen by hand; no script fits them.

    Attributes:
        cold_rounds: of MacKay's update from the matched filter.
        rounds: the same for flat powers, and the most from the network's.
        given_rounds: the same from a caller's powers. More fit the noise of a few pilots, and
            forget the prior.
        least_gain: the nats per received value that a step from the network's powers must gain,
            or on the band's halves promise, for another to follow.
        angle_penalty: the nats per degree of freedom that powers by angle must gain over flat ones.
        chance_gain: the nats per pilot that flat powers gain over white noise at 0 dB SNR.
    """

    cold_rounds: int = 9
    rounds: int = 7
    given_rounds: int = 4
    least_gain: float = 0.3
    angle_penalty: float = 0.4
    chance_gain: float = 0.42


TUNING = LearningTuning()


class GivenPowers(NamedTuple):
    """A caller's powers [B, A, all delays from zero on], and the σ² [B] to start from with them."""

    power: Tensor
    noise: Tensor


class _Step(NamedTuple):
    """The `prior` after a step, and the nats [B] that the gradient says it gains."""

    prior: Prior
    promised_gain: Tensor


@dataclass(frozen=True)
class WindowProblem:
    """One slot of B UEs, each in its own window.

    Attributes:
        halves: the posterior's quicker stand-in, if it has one.
        y: [B, R, P] of unit power, made earlier so that the window starts at delay zero.
        inside: [B, 1, D], the window.
        known_noise: σ² [B], if it is known.
    """

    posterior: Posterior
    halves: BandHalves | None
    y: Tensor
    inside: Tensor
    known_noise: Tensor | None

    @cached_property
    def matched(self) -> Tensor:
        """The matched filter's energy |φᴴy|²/‖φ‖², [B, R, Q, A, D]."""
        atoms = self.posterior.atoms
        return abs2(atoms.correlate(self.y, self.inside.shape[2])) / atoms.energy


Network = Callable[[WindowProblem], Prior]
"""Gives the powers to start from."""


class WindowLearning:
    """Each method leaves the problem's posterior factored under the powers that it returns."""

    def __init__(self, problem: WindowProblem) -> None:
        self.problem = problem
        self.posterior = problem.posterior
        self.y = problem.y
        self.inside = problem.inside
        self.known_noise = problem.known_noise
        self.matched = problem.matched
        self.num_pilots = problem.y.shape[2]
        self.learner = PowerLearner(self.posterior.grid, self.posterior.atoms.energy)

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
        start = network(self.problem)
        if self.problem.halves is None:
            return self._refined(self._scaled(start, self.y), self.y, self.inside)

        # For most UEs one step is enough, and the halves give it without inverting C.
        step = self._step_on_halves(start, self.problem.halves)
        prior = step.prior
        far_off = rows_where(step.promised_gain > TUNING.least_gain * self.y[0].numel())
        if len(far_off):
            y = self.y[far_off]
            refined = self._refined(self._scaled(take(prior, far_off), y), y, self.inside[far_off])
            put(prior, far_off, refined.prior)
        prior = self._scaled(prior, self.y)
        return LearnedPrior(prior, self.posterior.likelihood(self.y).cost)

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
        information criterion. It is taken off the flat powers' cost, and stays so when windows
        are compared. The result is written into `by_angle`.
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
        flat = LearnedPrior(flat.prior, flat.cost - self._angle_penalty(rival.prior, flat.cost))
        wins = rows_where(flat.cost < rival.cost)
        put(by_angle, unclear[wins], take(flat, wins))
        self.posterior.assume_one_slot(by_angle.prior.power, by_angle.prior.noise)
        return by_angle

    def _angle_penalty(self, by_angle: Prior, flat_cost: Tensor) -> Tensor:
        """The nats [B] that powers `by_angle` must gain over flat ones of that cost."""
        array = self.posterior.grid.array
        field = CoarseField.of(self.posterior.atoms, by_angle.power, by_angle.noise)
        penalty = TUNING.angle_penalty * field.degrees_of_freedom.sum((1, 2))
        # An array that the caller did not describe is taken for a line of one polarisation. Its
        # angles may mean nothing, so it pays in full.
        if array.columns == array.num_ports:
            return penalty
        # Elsewhere the penalty is at most what flat powers gain over white noise, which costs one
        # nat per value, less what they gain by chance. That may be below zero: flat powers that
        # are no better than chance must win by a margin themselves.
        gain_over_noise = self.y[0].numel() - flat_cost
        return penalty.minimum(gain_over_noise - TUNING.chance_gain * self.num_pilots)

    def _scaled(self, prior: Prior, y: Tensor) -> Prior:
        """`prior` at the common scale of γ and σ² that makes y likeliest, unless σ² is known."""
        posterior = self.posterior
        posterior.assume_one_slot(prior.power, prior.noise)
        if self.known_noise is None:
            # At that scale the misfit is one per received value.
            posterior.rescale(posterior.likelihood(y).misfit / y[0].numel())
        return Prior(posterior.power, posterior.noise, prior.flat)

    def _refined(self, start: Prior, y: Tensor, inside: Tensor) -> LearnedPrior:
        """MacKay's update from the network's powers, under which the posterior is factored."""
        return self.learner.learn(
            self.posterior,
            y,
            start,
            inside,
            rule=powers.REFINING,
            rounds=TUNING.rounds,
            learns_noise=self.known_noise is None,
            least_gain=TUNING.least_gain,
        )

    def _step_on_halves(self, start: Prior, halves: BandHalves) -> _Step:
        """One step of MacKay's update, by the evidence of the band's halves."""
        learns_noise = self.known_noise is None
        start, evidence = halves.evidence(self.y, start, rescales=learns_noise)
        whole_step = torch.ones_like(start.noise)
        prior = self.learner.step(start, evidence, self.inside, powers.REFINING, whole_step)
        if not learns_noise:
            prior = prior._replace(noise=start.noise)

        # To first order, a step gains its change of each logarithm times the gradient by it.
        by_power = start.power * (evidence.found - evidence.expected)
        by_noise = start.noise * (evidence.found_noise - evidence.expected_noise)
        gain = (by_power * log_ratio(prior.power, start.power)).sum((1, 2))
        gain = gain + by_noise * log_ratio(prior.noise, start.noise)
        return _Step(prior, self.y.shape[1] * gain)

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
