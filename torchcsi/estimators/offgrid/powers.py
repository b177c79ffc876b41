"""Sparse Bayesian learning of the atoms' powers and of the noise.

Each round multiplies a power by found/expected (MacKay's rule), with both pooled over the
atom's neighbours: paths come in clusters, and an atom alone would fit the noise.

The constants were fitted together by gradient descent on the NMSE of UMa and UMi panels and CDL
lines, at 5% to 20% overhead and 0 to 30 dB SNR. Larger exponents converge in fewer rounds and
fit more noise; wider pools suit spread clusters and blur single rays.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.grid import Grid, envelope, spread_delays
from torchcsi.estimators.offgrid.posterior import Evidence

ROUNDS = 7  # twelve fitted more of the noise on CDL
LEAST_NOISE = 1e-4  # share of the received power, below which single precision breaks down
FIRST_NOISE = 0.12  # share of the received power that the learned estimator starts from
_FIRST_NOISE = 0.2  # and this rule, in which the noise falls more readily than it rises

_ANGLE_STEPS, _CLUSTER_SHARE, _NEXT_DELAY = 0.68, 0.042, 0.3  # the pool's size
# Exponents on an atom's pool, its angle, the envelope of its delay, and the whole grid.
_START = (2.2, 1.9, 2.5)
_STEP = (1.4, 0.35, 0.5, -1.2)
_SHRINK = (-0.53, -0.3, 0.6)  # nats a round: at first, added over the rounds, in the last one
_SMOOTHING, _SEPARATING = 0.11, 0.09  # pulls towards the neighbours and the marginals' product
_FLOOR = 2.6e-3  # an atom's least received energy, over the noise; a path regrows from there
# The noise's exponent, and a lift in nats a round that stops the grid absorbing the noise: its
# base, its slope with the load, and that slope's rise as the noise nears the whole power. These
# four are from a search on UMa from 0 to 30 dB; a smaller exponent leaves weak clusters as noise.
_NOISE_STEP, _NOISE_LIFT, _NOISE_LOAD, _LOUD_LOAD = 2.4, 1.0, -0.25, 4.5
_MOST_NOISE = 0.6  # share of the received power; the lift would take it past the whole
_STEADY_STEP = 1.39  # the exponent with equal powers, and in later slots
# Equal powers pool all angles, so they bear larger steps (2.2 diverged) and a lower floor.
_FLAT_SHARPENING, _FLAT_STEP, _FLAT_SHRINK = 4.0, 1.6, -0.12
_FLAT_FIRST_NOISE, _FLAT_NOISE_LIFT, _FLAT_FLOOR = 0.15, 0.1, 0.1
# A later slot repeats most of the pilots, so it moves the powers less. Its lift leaves the noise
# unbiased on UMa at 3 km/h.
_LATER_STEP, _LATER_SHRINK, _LATER_DAMPING = 0.6, -0.18, 0.8
_LATER_LIFT, _LATER_LOAD, _LATER_LOUD = 0.42, 0.14, 0.5


class Prior(NamedTuple):
    """γ [B, A, D], σ² [B], and whether γ is the same for all angles [B]."""

    power: Tensor
    noise: Tensor
    flat: Tensor


def log_ratio(found: Tensor, expected: Tensor) -> Tensor:
    """log(found/expected), zero where both are."""
    return ((found + 1e-12) / (expected + 1e-12)).log()


def _noise_change(prior: Prior, evidence: Evidence, later: bool) -> Tensor:
    """In nats, [B]."""
    load, loud = evidence.load(prior.noise), prior.noise.clamp(max=1)
    excess = log_ratio(evidence.found_noise, evidence.expected_noise)
    if later:
        lift = _LATER_LIFT + _LATER_LOAD * load + _LATER_LOUD * loud
        lift = lift.where(~prior.flat, _FLAT_NOISE_LIFT)
        return _STEADY_STEP * excess + lift * (load + _LATER_DAMPING * (1 - load))
    change = _NOISE_STEP * excess + _NOISE_LIFT + (_NOISE_LOAD + _LOUD_LOAD * loud) * load
    change = change.minimum((_MOST_NOISE / prior.noise).log())
    return change.where(~prior.flat, _STEADY_STEP * excess + _FLAT_NOISE_LIFT)


class PowerRule:
    """The rule on a grid. `energy` [A, 1] is that of the atoms' columns over all the slots."""

    def __init__(self, grid: Grid, energy: Tensor) -> None:
        columns = (_ANGLE_STEPS**4 + (_CLUSTER_SHARE * grid.shape[0]) ** 4) ** 0.25
        rows = (_ANGLE_STEPS**4 + (_CLUSTER_SHARE * grid.shape[1]) ** 4) ** 0.25
        self.bell, self.energy = grid.bell(columns, rows), energy

    def pool(self, values: Tensor) -> Tensor:
        """Each atom of [B, A, D] summed with its neighbours."""
        return spread_delays(self.bell @ values, _NEXT_DELAY)

    def start(self, matched: Tensor, inside: Tensor, flat: Tensor, pilots: int) -> Prior:
        """From the matched filter's energy [B, A, D], for y of unit power.

        `inside` [B, 1, D] marks each user's window.
        """
        matched = matched + 1e-6
        delay = matched.mean(1, keepdim=True)
        angle = (matched * inside).sum(2, keepdim=True)
        parts = (self.pool(matched), angle, envelope(delay))
        level = sum(weight * x.log() for weight, x in zip(_START, parts, strict=True))
        level = torch.where(flat[:, None, None], _FLAT_SHARPENING * delay.log(), level)
        noise = torch.where(flat, _FLAT_FIRST_NOISE, _FIRST_NOISE).to(matched.dtype)
        return Prior(self.shared_out(level, inside, pilots), noise, flat)

    def shared_out(self, level: Tensor, inside: Tensor, pilots: int) -> Tensor:
        """Powers in proportion to exp(`level`) that explain a received power of one."""
        shares = level.masked_fill(~inside, -torch.inf).flatten(1).softmax(1).view_as(level)
        shares = (shares + 1e-12) * inside
        return shares * pilots / (shares * self.energy).sum((1, 2), keepdim=True)

    def update(self, prior: Prior, evidence: Evidence, inside: Tensor, turn: int | None) -> Prior:
        """After round `turn` of a first slot, or with None after a later slot."""
        power, noise, flat = prior
        found, expected = power * evidence.found, power * evidence.expected
        step = _LATER_STEP if turn is None else 1.0
        if turn is None:
            shrink = _LATER_SHRINK
        else:
            shrink = _SHRINK[0] + _SHRINK[1] * turn / (ROUNDS - 1)
            shrink += _SHRINK[2] * (turn == ROUNDS - 1)
        terms = zip(_STEP, self.ratios(found, expected), strict=True)
        change = sum((weight * x for weight, x in terms), power.new_zeros(()))
        new = self._smoothed(power * (step * (change + shrink)).clamp(max=20).exp(), step)
        if flat.any():
            change = log_ratio(found.sum(1, keepdim=True), expected.sum(1, keepdim=True))
            level = power * (step * (_FLAT_STEP * change + _FLAT_SHRINK)).exp()
            new = torch.where(flat[:, None, None], level, new)
        change = _noise_change(prior, evidence, turn is None)
        new_noise = (noise * (step * change.clamp(-3, 3)).exp()).clamp(min=LEAST_NOISE)
        level = noise.where(~flat, _FLAT_FLOOR * noise)
        return Prior(self.floored(new, level, inside), new_noise, flat)

    def ratios(self, found: Tensor, expected: Tensor) -> list[Tensor]:
        """log(found/expected) over an atom's pool, its angle, its delay's envelope, and all."""
        pools = (
            self.pool,
            lambda x: x.mean(2, keepdim=True),
            lambda x: envelope(x.mean(1, keepdim=True)),
            lambda x: x.mean((1, 2), keepdim=True),
        )
        return [log_ratio(pool(found), pool(expected)) for pool in pools]

    def floored(self, power: Tensor, noise: Tensor, inside: Tensor) -> Tensor:
        """With the least power that an atom keeps inside the window, and none outside."""
        return (power + _FLOOR * noise[:, None, None] / self.energy.mean()) * inside

    def _smoothed(self, power: Tensor, step: float) -> Tensor:
        power = power + 1e-20
        by_angle = power.sum(2, keepdim=True)
        product = power.sum(1, keepdim=True) * (by_angle / by_angle.sum(1, keepdim=True))
        pull = _SMOOTHING * (self.bell @ power / power).log()
        return power * (step * (pull + _SEPARATING * (product / power + 1e-20).log())).exp()
