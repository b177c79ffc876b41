"""The rounds of the learned estimator: a solve with the real operator, then the network."""

import math

import torch
from torch import Tensor, nn

from torchcsi.estimators.learned.network import PowerNetwork
from torchcsi.estimators.offgrid.grid import envelope, spread_delays
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.estimators.offgrid.powers import (
    FIRST_NOISE,
    LEAST_NOISE,
    PowerRule,
    Prior,
    log_ratio,
)
from torchcsi.sensing.implicit import implicit_step
from torchcsi.tensors import abs2, energy

# sinc² at one and three half taps: how much of an atom its neighbours in delay repeat.
_DELAY_OVERLAP = (0.405, 0.0, 0.045)
_LEVEL = 0.25  # brings logarithms of powers near the range of the other features
# Above so many pilots, all solves but the last take each half of the band alone. That takes a
# third of a solve's time and costs about half a dB.
_MANY_PILOTS = 300


def num_solves(pilots: int) -> int:
    """Few pilots need more rounds to find the paths, and make each one cheap."""
    return 3 if pilots > _MANY_PILOTS else 6 if pilots > 150 else 7


class UnrolledRounds(nn.Module):
    """Finds a first slot's powers. Unlike the Bayesian rule it never inverts a covariance."""

    def __init__(self) -> None:
        super().__init__()
        # Both start as the Bayesian rule; see `_features` for the order.
        with torch.random.fork_rng(devices=[]):
            self.start = PowerNetwork((0, 2.2, 0, 0), (0, 2.5, 0, 0, 0), (1.9, 0, 0), (0,) * 5)
            self.update = PowerNetwork(
                (0, 1.4, 0, 0), (0, 0.5, 0, 0, 0), (0.35, 0, 0), (-1.2, 0, 0, 0, -0.3)
            )

    def forward(
        self, posterior: Posterior, y: Tensor, inside: Tensor, known: Tensor | None
    ) -> tuple[Prior, Tensor]:
        """As `FirstSlot` describes."""
        atoms, (_, _, count), delays = posterior.atoms, y.shape, inside.shape[2]
        rule, solves = PowerRule(atoms.grid, atoms.energy), num_solves(count)
        matched = abs2(atoms.correlate(y, delays)).sum(2).mean(1) / atoms.energy * inside
        noise = torch.ones_like(matched[:, 0, 0])
        even = torch.ones_like(matched) * inside
        features = _features(rule, matched, even, even, inside, noise, 0 * noise, count, solves)
        change, louder = self.start(*features, rule.bell)
        power, noise = rule.shared_out(change, inside, count), FIRST_NOISE * louder.exp()
        for left in reversed(range(solves)):
            noise = noise.clamp(LEAST_NOISE, 10) if known is None else known
            parts = posterior.halves if left and count > _MANY_PILOTS else [posterior]
            pairs = zip(parts, y.chunk(len(parts), 2), strict=True)
            alpha = torch.cat([_solve(*pair, power, noise) for pair in pairs], 2)
            if left == 0:
                break
            found = power * abs2(atoms.correlate(alpha, delays)).sum(2).mean(1)
            expected, trace = _expected(posterior, power, noise)
            received = power * atoms.energy / noise[:, None, None]
            excess = log_ratio(energy(alpha, 2) / y.shape[1], trace)
            features = _features(
                rule, found, expected, received, inside, noise, excess, count, left
            )
            change, louder = self.update(*features, rule.bell)
            power = rule.floored(power * (10 * (change / 10).tanh()).exp(), noise, inside)
            power = power.clamp(max=10)
            noise = noise * (excess + louder + 0.3).clamp(-3, 3).exp()
        return Prior(power, noise, torch.zeros_like(noise, dtype=torch.bool)), alpha


def _solve(posterior: Posterior, y: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """C⁻¹y. Its gradient is one more solve with the same factor."""
    atoms = posterior.atoms
    posterior.assume_one_slot(power, noise)
    solve = posterior.solver()
    with torch.no_grad():
        alpha = solve(y)
    if not torch.is_grad_enabled():
        return alpha
    gains = atoms.correlate(alpha, power.shape[2]) * power[:, None, None]
    residual = y - atoms.sample(atoms.grid.to_band(gains)) - noise[:, None, None] * alpha
    return alpha + implicit_step(residual, solve)


def _expected(posterior: Posterior, power: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """γ·aᴴC⁻¹a [B, A, D] and tr C⁻¹ [B], as they are for many random pilots.

    With t = tr C⁻¹/P an atom is seen with the precision s = t·‖a‖², and takes s·γ/(1 + s·γ') of
    a pilot, where γ' includes the atoms that overlap it. What no atom takes is left to the noise.
    """
    atoms = posterior.atoms
    count, own = len(atoms.subcarriers), power * atoms.energy
    crowd = (
        spread_delays(atoms.grid.overlap @ own, *_DELAY_OVERLAP) / atoms.grid.array.polarisations
    )
    level = torch.zeros_like(noise)
    for _ in range(4):  # Newton's method on log t
        t = level.exp()
        rest = (t[:, None, None] * crowd).add_(1).reciprocal_()
        taken = own * rest
        total, slope = (x.sum((1, 2)) + noise * count for x in (taken, taken * rest))
        level = level + ((count / (t * total)).log() * total / slope).clamp(-3, 3)
    t = level.exp().minimum(noise.reciprocal())
    return own / (t.reciprocal()[:, None, None] + crowd), t * count


def _features(
    rule: PowerRule,
    found: Tensor,
    expected: Tensor,
    received: Tensor,
    inside: Tensor,
    noise: Tensor,
    excess: Tensor,
    pilots: int,
    left: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For `PowerNetwork`: found over expected, and levels of the power, at several scales."""

    def level(x: Tensor) -> Tensor:
        return _LEVEL * (x + 1e-4).log()

    near = rule.pool(found), rule.pool(expected)
    atom = [
        0.5 * log_ratio(found + 0.1 * expected, expected),
        log_ratio(*near),
        level(received),
        level(near[1]),
    ]
    by_delay = [x.sum(1, keepdim=True) for x in (found, expected, received)]
    delay = [
        log_ratio(*by_delay[:2]),
        log_ratio(*map(envelope, by_delay[:2])),
        level(by_delay[1]),
        level(by_delay[2]),
        inside.to(found.dtype),
    ]
    by_angle = [x.sum(2)[:, None] for x in (found, expected, received)]
    angle = [log_ratio(*by_angle[:2]), level(by_angle[1]), level(by_angle[2] / pilots)]
    overall = log_ratio(found.sum((1, 2)), expected.sum((1, 2)))
    constants = (torch.full_like(noise, x) for x in (math.log(pilots / 200), left / 3))
    scalar = [overall, excess, level(noise), *constants]
    delays = torch.cat(delay, 1) * inside
    return torch.stack(atom, 1), delays, torch.cat(angle, 1), torch.stack(scalar, 1)
