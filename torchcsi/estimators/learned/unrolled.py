"""Sparse Bayesian learning, unrolled: each round solves with the real pilots, then asks a network.

The network takes the place of MacKay's update in `offgrid/powers.py`, and reads the same two terms
of the likelihood's gradient, *found* and *expected*. The constants here are those that the shipped
weights were trained with.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcsi.estimators.learned.network import PowerNetwork
from torchcsi.estimators.offgrid import powers
from torchcsi.estimators.offgrid.exact import Stacked
from torchcsi.estimators.offgrid.grid import envelope
from torchcsi.estimators.offgrid.halves import MANY_PILOTS
from torchcsi.estimators.offgrid.mean_field import CoarseField
from torchcsi.estimators.offgrid.powers import LEAST_NOISE, PowerLearner, Prior, StepRule, log_ratio
from torchcsi.estimators.offgrid.window_powers import WindowProblem
from torchcsi.tensors import abs2, energy

_LEVEL = 0.25  # brings logarithms of powers near the range of the other features
_MOST_TRAINED = 820  # pilots; the network is not asked to extrapolate further
_UNTRAINED = StepRule(relaxation=1.5, marginal=0.4, shrink=0.6)  # the rule that training starts at


def num_solves(pilots: int) -> int:
    """With the estimate's own. Few pilots need more to find the paths, and make each one cheap."""
    if pilots > MANY_PILOTS:
        return 3
    return 6 if pilots > 150 else 7


class _Round(NamedTuple):
    """What the network is told in one round.

    Attributes:
        found: [B, A, D], γ·|φᴴα|².
        expected: [B, A, D], γ·φᴴC⁻¹φ.
        snr: [B, A, D], the energy that the pilots receive of each atom, over σ².
        noise: σ² [B].
        noise_ratio: [B], log(found/expected) of the noise.
        solves_left: after this round.
    """

    found: Tensor
    expected: Tensor
    snr: Tensor
    noise: Tensor
    noise_ratio: Tensor
    solves_left: int


class _Features(NamedTuple):
    """The network's input: [B, ·, A, D], [B, ·, D], [B, ·, A] and [B, ·]."""

    atom: Tensor
    delay: Tensor
    angle: Tensor
    scalar: Tensor


class UnrolledRounds(nn.Module):
    """Finds a first slot's powers. Unlike MacKay's update, it never inverts a covariance."""

    def __init__(self) -> None:
        super().__init__()
        # Untrained, the two networks are the matched filter's start and MacKay's update. The
        # weights are in the order of `_features`.
        sharpening = powers.TUNING.sharpening
        rule = _UNTRAINED
        overall = 1 - rule.relaxation - 2 * rule.marginal
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            self.start = PowerNetwork(
                atom=(0, sharpening, 0, 0),
                delay=(0, sharpening, 0, 0, 0),
                angle=(sharpening, 0, 0),
                scalar=(0, 0, 0, 0, 0),
            )
            self.update = PowerNetwork(
                atom=(0, rule.relaxation, 0, 0),
                delay=(0, rule.marginal, 0, 0, 0),
                angle=(rule.marginal, 0, 0),
                scalar=(overall, 0, 0, 0, -rule.shrink / 2),
            )
        self.float()  # whatever the default is, since the weights are stored so

    def forward(self, problem: WindowProblem) -> Prior:
        """The powers for a first slot, of which only the ratio γ/σ² need be right."""
        atoms = problem.posterior.atoms
        learner = PowerLearner(atoms.grid, atoms.energy)
        inside = problem.inside
        known_noise = problem.known_noise
        num_pilots = atoms.num_pilots
        solves = num_solves(num_pilots)

        # The first network sees the matched filter, against equal powers everywhere.
        matched = problem.matched.sum(2).mean(1) * inside
        even = torch.ones_like(matched) * inside
        ones = torch.ones_like(matched[:, 0, 0])
        told = _Round(matched, even, even, ones, torch.zeros_like(ones), solves)
        features = _features(told, learner, inside, num_pilots)
        log_power, noise_change = self.start(*features, learner.blur)
        power = learner.normalised(log_power, inside, num_pilots)
        noise = powers.TUNING.first_noise * noise_change.exp()

        def usable(noise: Tensor) -> Tensor:
            return noise.clamp(LEAST_NOISE, 10) if known_noise is None else known_noise

        for solves_left in range(solves - 1, 0, -1):
            noise = usable(noise)
            told = _solve_round(problem, power, noise, solves_left)
            features = _features(told, learner, inside, num_pilots)
            power_change, noise_change = self.update(*features, learner.blur)
            bounded_change = 10 * (power_change / 10).tanh()
            power = learner.with_floor(power * bounded_change.exp(), noise, inside).clamp(max=10)
            noise = noise * (told.noise_ratio + noise_change + 0.3).clamp(-3, 3).exp()

        return Prior(power, usable(noise), torch.zeros_like(noise, dtype=torch.bool))


def _solve_round(problem: WindowProblem, power: Tensor, noise: Tensor, solves_left: int) -> _Round:
    """Solve under γ and σ². The expected terms are the mean field's, which needs no inverse."""
    posterior = problem.posterior
    atoms = posterior.atoms
    y = problem.y
    if problem.halves is None:
        posterior.assume_one_slot(power, noise)
        alpha = posterior.solve_with_gradient(y)
    else:
        alpha = problem.halves.solve(y, power, noise)

    if isinstance(posterior, Stacked):
        found = abs2(atoms.correlate(alpha, power.shape[2])).sum(2).mean(1)
    else:
        found = posterior.evidence(alpha).found

    field = CoarseField.of(atoms, power, noise)
    return _Round(
        found=power * found,
        expected=field.degrees_of_freedom,
        snr=power * atoms.energy / noise[:, None, None],
        noise=noise,
        noise_ratio=log_ratio(energy(alpha, 2) / y.shape[1], field.precision * atoms.num_pilots),
        solves_left=solves_left,
    )


def _features(told: _Round, learner: PowerLearner, inside: Tensor, num_pilots: int) -> _Features:
    """log(found/expected) and the levels of the powers, per atom, delay, angle and UE."""

    def level(power: Tensor) -> Tensor:
        return _LEVEL * (power + 1e-4).log()

    expected_nearby = learner.pool(told.expected)
    atom = [
        0.5 * log_ratio(told.found + 0.1 * told.expected, told.expected),
        log_ratio(learner.pool(told.found), expected_nearby),
        level(told.snr),
        level(expected_nearby),
    ]

    found_by_delay = told.found.sum(1, keepdim=True)
    expected_by_delay = told.expected.sum(1, keepdim=True)
    delay = [
        log_ratio(found_by_delay, expected_by_delay),
        log_ratio(envelope(found_by_delay), envelope(expected_by_delay)),
        level(expected_by_delay),
        level(told.snr.sum(1, keepdim=True)),
        inside.to(told.found.dtype),
    ]

    expected_by_angle = told.expected.sum(2)
    angle = [
        log_ratio(told.found.sum(2), expected_by_angle),
        level(expected_by_angle),
        level(told.snr.sum(2) / num_pilots),
    ]

    scalar = [
        log_ratio(told.found.sum((1, 2)), told.expected.sum((1, 2))),
        told.noise_ratio,
        level(told.noise),
        torch.full_like(told.noise, math.log(min(num_pilots, _MOST_TRAINED) / 200)),
        torch.full_like(told.noise, told.solves_left / 3),
    ]
    return _Features(
        atom=torch.stack(atom, 1),
        delay=torch.cat(delay, 1) * inside,
        angle=torch.stack(angle, 1),
        scalar=torch.stack(scalar, 1),
    )
