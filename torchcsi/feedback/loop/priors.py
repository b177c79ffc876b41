"""What the station believes of a user before any report."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsi.feedback.loop.kalman import Belief
from torchcsi.feedback.loop.modes import Dopplers, in_modes
from torchcsi.feedback.loop.space import Space
from torchcsi.tensors import abs2

_FIRST_DOPPLER = 0.2  # radians a slot: a walking user's at 2 GHz and 5 ms
_DELAY_SPREAD = 0.15  # of the window of taps

SPARE_POWER = 0.01
"""In all beams of the strong taps, to bear an uncalibrated array; `scripts/fit_loop.py` fits it."""


def uninformed(users: int, space: Space) -> Belief:
    """No eigenvector is in use yet. The power falls with the delay, and leaks before delay 0."""
    taps, panels = space.taps.float(), space.array.polarisations
    falling = (-taps / (_DELAY_SPREAD * len(taps))).exp()
    profile = falling.where(taps >= 0, 0.3 / taps.square()).repeat(users, 1, space.shape[0])
    power = profile / (panels * profile[0].sum())
    basis = torch.eye(power.shape[2], dtype=torch.complex64).roll(int(taps[0]), 0)
    basis = basis[: space.eigenvectors].repeat(users, 1, 1)
    strengths = power.new_full(basis.shape[:2], 1e-9)
    modes = (basis, strengths, basis.new_zeros(users, 3, space.eigenvectors))
    return Belief.prior(modes, power, power.new_full((users,), _FIRST_DOPPLER), panels)


def from_waves(
    powers: Tensor,
    spare: Tensor | None,
    doppler: Tensor,
    space: Space,
    of_waves: Sequence[Dopplers | None] = (),
) -> Belief:
    """For waves with `powers` [B, A, D] at any scale, and the Dopplers `of_waves` that are known.

    The second part gets what the eigenvectors leave, and a `spare` power [B, 1, C] if one is given.
    """
    panels = space.array.polarisations
    powers = powers / (panels * powers.sum((1, 2), keepdim=True))
    strengths, basis = map(torch.stack, zip(*map(space.eigenbasis, powers), strict=True))
    variances = space.variances(powers)[:, None]
    if spare is None:
        by_tap = variances.unflatten(2, space.shape).mean(2)
        spare = SPARE_POWER * by_tap.repeat(1, 1, space.shape[0])
    left = (variances - strengths[:, None] @ abs2(basis)).clamp(min=0)
    measured = basis.new_zeros(len(basis), 3, basis.shape[1])
    for user, dopplers in enumerate(of_waves):
        if dopplers is not None:
            power = powers[user].flatten()[dopplers.places]
            waves = space.wave_coefficients(dopplers.places) * power.sqrt()[:, None]
            found = in_modes(basis[user], strengths[user], waves, dopplers)
            basis[user], strengths[user], measured[user] = found
    return Belief.prior((basis, strengths, measured), left + spare + 1e-9, doppler, panels)
