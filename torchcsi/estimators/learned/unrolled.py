"""The rounds of the learned estimator: a solve with the real operator, then the network."""

import math

import torch
from torch import Tensor, nn

from torchcsi.estimators.learned.network import PowerNetwork
from torchcsi.estimators.offgrid.grid import envelope
from torchcsi.estimators.offgrid.iterative import MeanField
from torchcsi.estimators.offgrid.posterior import Posterior, Stacked
from torchcsi.estimators.offgrid.powers import (
    FIRST_NOISE,
    FROM_COLD,
    LEAST_NOISE,
    SHARPENING,
    PowerGrid,
    Prior,
    log_ratio,
)
from torchcsi.sensing.implicit import implicit_step
from torchcsi.tensors import abs2, energy

_LEVEL = 0.25  # brings logarithms of powers near the range of the other features
# Above so many pilots, all solves but the last take each half of the band alone. That takes a
# third of a solve's time and costs about half a dB.
_MANY_PILOTS = 300
_MOST_TRAINED = 820  # pilots; the network is not asked to extrapolate further


def num_solves(pilots: int) -> int:
    """Few pilots need more rounds to find the paths, and make each one cheap."""
    return 3 if pilots > _MANY_PILOTS else 6 if pilots > 150 else 7


class UnrolledRounds(nn.Module):
    """Finds a first slot's powers. Unlike the Bayesian rule it never inverts a covariance."""

    def __init__(self) -> None:
        super().__init__()
        # Untrained, both are the engine's own rule; see `_features` for the order.
        first, (own, marginal, shrink, *_) = SHARPENING, FROM_COLD
        overall = 1 - own - 2 * marginal
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            self.start = PowerNetwork(
                (0, first, 0, 0), (0, first, 0, 0, 0), (first, 0, 0), (0,) * 5
            )
            self.update = PowerNetwork(
                (0, own, 0, 0),
                (0, marginal, 0, 0, 0),
                (marginal, 0, 0),
                (overall, 0, 0, 0, -shrink / 2),
            )
        self.float()  # whatever the default is, since the weights are stored so

    def forward(
        self, posterior: Posterior, y: Tensor, inside: Tensor, known: Tensor | None
    ) -> tuple[Prior, Tensor]:
        """As `Network` in `first_slot` describes."""
        atoms, (_, _, count), delays = posterior.atoms, y.shape, inside.shape[2]
        rule, solves = PowerGrid(atoms.grid, atoms.energy), num_solves(count)
        matched = abs2(atoms.correlate(y, delays)).sum(2).mean(1) / atoms.energy * inside
        noise = torch.ones_like(matched[:, 0, 0])
        even = torch.ones_like(matched) * inside
        features = _features(rule, matched, even, even, inside, noise, 0 * noise, count, solves)
        change, louder = self.start(*features, rule.bell)
        power, noise = rule.shared_out(change, inside, count), FIRST_NOISE * louder.exp()
        for left in reversed(range(solves)):
            noise = noise.clamp(LEAST_NOISE, 10) if known is None else known
            if left and count > _MANY_PILOTS and isinstance(posterior, Stacked):
                pairs = zip(posterior.halves, y.chunk(2, 2), strict=True)
                alpha = torch.cat([_solve(*pair, power, noise) for pair in pairs], 2)
            else:
                alpha = _solve(posterior, y, power, noise)
            if left == 0:
                break
            if isinstance(posterior, Stacked):
                found = power * abs2(atoms.correlate(alpha, delays)).sum(2).mean(1)
            else:
                found = power * posterior.evidence(alpha).found
            field = MeanField.of(atoms, power, noise)
            expected, trace = field.taken, field.precision * count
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
    if not torch.is_grad_enabled():
        return posterior.solve(y)
    solve = posterior.solver()
    with torch.no_grad():
        alpha = solve(y)
    gains = atoms.correlate(alpha, power.shape[2]) * power[:, None, None]
    residual = y - atoms.sample(atoms.grid.to_band(gains)) - noise[:, None, None] * alpha
    return alpha + implicit_step(residual, solve)


def _features(
    rule: PowerGrid,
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
    constants = (
        torch.full_like(noise, x) for x in (math.log(min(pilots, _MOST_TRAINED) / 200), left / 3)
    )
    scalar = [overall, excess, level(noise), *constants]
    delays = torch.cat(delay, 1) * inside
    return torch.stack(atom, 1), delays, torch.cat(angle, 1), torch.stack(scalar, 1)
