"""What the gNB believes of a UE's channel before any report. Every prior has unit energy."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.loop.kalman import ChannelBelief, unpolarised
from torchcsi.feedback.loop.modes import Modes, PathDopplers, doppler_modes, plain_modes
from torchcsi.feedback.loop.space import BeamDelaySpace
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2, energy


class LastingPart(NamedTuple):
    """The part of a slow UE's channel that is expected to stay as it was last estimated.

    Attributes:
        coefficients: [Q, C], that estimate.
        share: of the channel's power, which the prior puts along it.
    """

    coefficients: Tensor
    share: Tensor


def usual_delay_profile(space: BeamDelaySpace) -> Tensor:
    """The taps' powers [L], with a total of one: exponential, with some leakage before delay 0."""
    taps = space.taps.float()
    decay = (-taps / (TUNING.delay_spread * len(taps))).exp()
    leakage = 0.3 / taps.square()
    profile = decay.where(taps >= 0, leakage)
    return profile / profile.sum()


def uninformed(users: int, space: BeamDelaySpace) -> ChannelBelief:
    """All power is in the residual: equal in every beam, with the usual delay profile."""
    profile = usual_delay_profile(space)
    rest_power = profile.repeat(users, 1, space.shape[0]) / space.array.num_ports

    # The basis has no power yet. Its vectors are single coefficients, from delay 0 on.
    count = space.num_eigenvectors
    first = len(space.taps) - space.num_causal_taps
    places = (first + torch.arange(count, device=space.device)) % space.num_coefficients
    basis = places[:, None] == torch.arange(space.num_coefficients, device=space.device)
    basis = basis.to(torch.complex64).repeat(users, 1, 1)
    modes = Modes(basis, profile.new_full((users, count), 1e-9), basis.new_zeros(users, 3, count))
    doppler = profile.new_full((users,), TUNING.first_doppler)
    polarisation = unpolarised(users, space.array.polarisations, space.device)
    return ChannelBelief.prior(modes, rest_power, doppler, polarisation)


def from_waves(
    powers: Tensor,
    last: ChannelBelief,
    space: BeamDelaySpace,
    path_dopplers: PathDopplers | None = None,
    lasting: LastingPart | None = None,
    spare: Tensor | None = None,
) -> ChannelBelief:
    """One UE's prior of independent plane waves. The residual gets what the eigenvectors leave.

    Args:
        powers: [A, D], of the waves, with a total of one.
        last: the UE's belief so far, whose Doppler spread and polarisation are kept.
        path_dopplers: of the strongest waves, if they are known.
        lasting: a part of the channel that takes its share of the power from the waves.
        spare: [C], more power for the residual. By default it is a little in every beam.
    """
    polarisations = space.array.polarisations
    powers = powers / polarisations
    others = None
    if lasting is not None:
        powers = powers * (1 - lasting.share)
        total = polarisations * energy(lasting.coefficients, 2).clamp(min=1e-20)
        others = lasting.coefficients * (lasting.share / total).sqrt()
    eigenbasis = space.eigenbasis(powers, others)

    variances = space.variances(powers[None])[0]
    if spare is None:
        by_tap = variances.view(space.shape).mean(0)
        spare = TUNING.spare_power * by_tap.repeat(space.shape[0])
    if others is not None:
        variances = variances + abs2(others).sum(0)
    left_over = (variances - eigenbasis.values @ abs2(eigenbasis.vectors)).clamp(min=0)
    rest_power = left_over + spare + 1e-9

    if path_dopplers is None:
        modes = plain_modes(eigenbasis)
    else:
        amplitudes = powers.flatten()[path_dopplers.places].sqrt()
        waves = space.wave_coefficients(path_dopplers.places) * amplitudes[:, None]
        modes = doppler_modes(eigenbasis, waves, path_dopplers)
    modes = Modes(modes.basis[None], modes.strengths[None], modes.measured[None])
    return ChannelBelief.prior(modes, rest_power[None, None], last.doppler, last.polarisation)
