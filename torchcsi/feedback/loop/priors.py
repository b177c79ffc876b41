"""What the gNB believes of a UE's channel before any report. Every prior has unit energy."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsi.feedback.loop.kalman import ChannelBelief
from torchcsi.feedback.loop.modes import Modes, PathDopplers, doppler_modes, plain_modes
from torchcsi.feedback.loop.space import BeamDelaySpace
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2


def uninformed(users: int, space: BeamDelaySpace) -> ChannelBelief:
    """All power is in the residual: equal in every beam, with an exponential delay profile."""
    polarisations = space.array.polarisations
    taps = space.taps.float()
    decay = (-taps / (TUNING.delay_spread * len(taps))).exp()
    leakage = 0.3 / taps.square()
    profile = decay.where(taps >= 0, leakage).repeat(users, 1, space.shape[0])
    rest_power = profile / (polarisations * profile[0].sum())

    # The basis has no power yet. Its vectors are single coefficients, from delay 0 on.
    count = space.num_eigenvectors
    first = len(taps) - space.num_causal_taps
    places = (first + torch.arange(count, device=space.device)) % space.num_coefficients
    basis = places[:, None] == torch.arange(space.num_coefficients, device=space.device)
    basis = basis.to(torch.complex64).repeat(users, 1, 1)
    modes = Modes(basis, taps.new_full((users, count), 1e-9), basis.new_zeros(users, 3, count))
    doppler = taps.new_full((users,), TUNING.first_doppler)
    return ChannelBelief.prior(modes, rest_power, doppler, polarisations)


def from_waves(
    powers: Tensor,
    doppler: Tensor,
    space: BeamDelaySpace,
    path_dopplers: Sequence[PathDopplers | None] | None = None,
    spare: Tensor | None = None,
) -> ChannelBelief:
    """The prior of independent plane waves. The residual gets what the eigenvectors leave.

    Args:
        powers: [B, A, D], of the waves, at any scale.
        doppler: [B], the Doppler spread in radians per slot.
        path_dopplers: of each UE, where they are known.
        spare: [B, 1, C], more power for the residual. By default it is a little in every beam.
    """
    polarisations = space.array.polarisations
    powers = powers / (polarisations * powers.sum((1, 2), keepdim=True))
    variances = space.variances(powers)[:, None]
    if spare is None:
        by_tap = variances.unflatten(2, space.shape).mean(2)
        spare = TUNING.spare_power * by_tap.repeat(1, 1, space.shape[0])

    eigenbases = [space.eigenbasis(power) for power in powers]
    values = torch.stack([eigenbasis.values for eigenbasis in eigenbases])
    vectors = torch.stack([eigenbasis.vectors for eigenbasis in eigenbases])
    left_over = (variances - values[:, None] @ abs2(vectors)).clamp(min=0)

    by_user = []
    for user, eigenbasis in enumerate(eigenbases):
        dopplers = None if path_dopplers is None else path_dopplers[user]
        if dopplers is None:
            by_user.append(plain_modes(eigenbasis))
            continue
        amplitudes = powers[user].flatten()[dopplers.places].sqrt()
        waves = space.wave_coefficients(dopplers.places) * amplitudes[:, None]
        by_user.append(doppler_modes(eigenbasis, waves, dopplers))
    modes = Modes(*(torch.stack(field) for field in zip(*by_user, strict=True)))
    return ChannelBelief.prior(modes, left_over + spare + 1e-9, doppler, polarisations)
