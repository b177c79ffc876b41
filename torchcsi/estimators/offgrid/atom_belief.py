"""One user's belief over the angle-delay atoms, and how its prior is learned."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.atoms import Atoms, blur, directionality
from torchcsi.estimators.greedy.tap_rules import noise_threshold
from torchcsi.tensors import abs2, energy

_SHARPENING = 3.5  # exponent on the matched filter, which lifts paths out of its floor
_FIRST_NOISE = 0.03  # share of the received power
_FIRST_DRIFT = 0.01
_SHRINKAGE = 1.13  # an atom must explain this much more than expected to keep its power
_SURE = 100.0  # a delay's predicted amplitude over its uncertainty, squared
_LEAST_POWER = 0.003  # relative to the noise on an atom


class Belief(NamedTuple):
    """Amplitudes are in units of the user's first slot.

    Attributes:
        chosen: [n], the sorted flat indices of the atoms in the dense belief.
        mean: [n].
        covariance: [n, n].
        power: [D, A], each atom's prior variance.
        spin: [D, A], each atom's Doppler shift in radians a slot.
        noise: noise variance of one pilot.
        drift: 1 - ρ² of what the spin does not predict.
        directional: whether the power may differ between angles.
        age: slots absorbed.
    """

    chosen: Tensor
    mean: Tensor
    covariance: Tensor
    power: Tensor
    spin: Tensor
    noise: float
    drift: float
    directional: bool
    age: int

    @property
    def active_power(self) -> Tensor:
        """`power` [n] of the `chosen`."""
        return self.power.flatten()[self.chosen]

    def spread(self, values: Tensor) -> Tensor:
        """Values [n] on the grid [D, A]."""
        grid = values.new_zeros(self.power.numel())
        return grid.index_copy_(0, self.chosen, values).view_as(self.power)


def first_guess(y: Tensor, atoms: Atoms) -> Belief:
    """Powers from the matched filter, scaled to the energy received."""
    matched = abs2(atoms.correlate(y)) / atoms.power
    directional = bool(directionality(matched[:, ::2]) > 1)
    power = _on_grid(_pool(matched, directional) ** _SHARPENING / atoms.power, directional)
    power = power * energy(y) / (power * atoms.power).sum().clamp(min=1e-300)
    nothing, spin = y.new_zeros(0), torch.zeros_like(power)
    noise = _FIRST_NOISE * float(energy(y)) / len(y)
    index = torch.zeros_like(nothing, dtype=torch.long)
    power = power + 1e-12 * noise / atoms.power
    return Belief(index, nothing, nothing.diag(), power, spin, noise, _FIRST_DRIFT, directional, 0)


def advance(past: Belief, y: Tensor, atoms: Atoms) -> Belief:
    """Turn the atoms by their spin, and by the common phase that best explains `y` [P]."""
    turn = torch.exp(1j * past.spin.flatten()[past.chosen])
    expected = atoms.columns(past.chosen) @ (past.mean * turn)
    overlap = torch.vdot(expected, y)
    if abs2(overlap) > 0.5 * energy(expected) * energy(y):
        turn = turn * overlap.sgn()
    covariance = past.covariance * turn[:, None] * turn.conj()
    belief = past._replace(mean=past.mean * turn, covariance=covariance)
    # Few pilots hide the directions from the matched filter; several slots reveal them.
    if past.directional or directionality(abs2(past.spread(past.mean))[:, ::2]) < 1.7:
        return belief
    between = (past.power.roll(1, 1) + past.power.roll(-1, 1)) / 4
    return belief._replace(directional=True, power=past.power + between)


class Move(NamedTuple):
    """How a slot moved the chosen atoms.

    Attributes:
        before: [n], the predicted mean.
        score: [n], the change of the mean, times the prediction's precision.
        variance: [n], that of the score if the prediction was right.
    """

    before: Tensor
    score: Tensor
    variance: Tensor

    @classmethod
    def of(cls, belief: Belief, predicted: Belief, precision: Tensor) -> "Move":
        before = math.sqrt(1 - predicted.drift) * predicted.mean
        known = ((precision @ belief.covariance) * precision.conj()).real.sum(1)
        return cls(before, precision @ (belief.mean - before), precision.diagonal().real - known)


def path_vanished(belief: Belief, move: Move) -> bool:
    """Whether some delay has surely lost most of its amplitude, which no drift would follow."""
    certainty = belief.spread(move.variance * abs2(move.before)).sum(1)
    left = certainty + belief.spread(move.score * move.before.conj()).sum(1)
    return bool(((certainty > _SURE) & (left.abs() < certainty / 2)).any())


def learn_motion(belief: Belief, move: Move, noisier: float) -> Belief:
    """Correct the drift and the spins after a slot `noisier` times as noisy as assumed."""
    power, (before, score, variance) = belief.active_power, move
    expected = (power * variance).sum().clamp(min=1e-30)
    ratio = float((power * abs2(score)).sum() / expected) / noisier
    drift = min(max(belief.drift * min(max(ratio, 0.5), 2), 1e-5), 1.0)
    # Only the part of the move that the drift explains is motion; the rest corrects an error.
    turned = blur(belief.spread((belief.drift * power * score * before.conj()).imag))
    weight = blur(belief.spread(abs2(before) + belief.covariance.diagonal().real))
    return belief._replace(drift=drift, spin=belief.spin + turned / weight.clamp(min=1e-30))


def learn_power(belief: Belief, atoms: Atoms, residual: Tensor, free: float) -> Belief:
    """MacKay's update: scale each power by the evidence for it over what it leads one to expect.

    Atoms outside the dense belief are judged by the share `free` of the pilots left to them.
    """
    active, directional = belief.active_power, belief.directional
    found = abs2(atoms.correlate(residual) / belief.noise)
    found.view(-1)[belief.chosen] = abs2(belief.mean / active)
    expected = (atoms.power * (free / belief.noise)).contiguous()
    variance = belief.covariance.diagonal().real
    expected.view(-1)[belief.chosen] = ((1 - variance / active) / active).clamp(min=0)
    ratio = _pool(found, directional) / _pool(expected, directional).clamp(min=1e-30)
    least = torch.full_like(ratio, _LEAST_POWER)
    if belief.age:  # a path that appears must not have to climb from the floor
        pooled, tests = (3, ratio.numel()) if directional else (ratio.shape[1] / 2, len(ratio))
        least = least.maximum(
            (ratio - noise_threshold(ratio.new_tensor(pooled), tests, 0.1)) / free
        )
    power = (belief.power * ratio / _SHRINKAGE).maximum(least * belief.noise / atoms.power)
    return belief._replace(power=_on_grid(power, directional))


def _pool(values: Tensor, directional: bool) -> Tensor:
    """Share a statistic [D, A] among the atoms that are expected to have equal power."""
    return blur(values) if directional else values[:, ::2].mean(1, keepdim=True).expand_as(values)


def _on_grid(power: Tensor, directional: bool) -> Tensor:
    """Without direction the M DFT beams span everything, so the angles between get nothing."""
    if directional:
        return power
    return power * (torch.arange(power.shape[1], device=power.device) % 2 == 0)
