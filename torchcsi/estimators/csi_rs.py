"""How a 5G user learns its channel: CSI-RS, then interpolation over the band."""

import torch
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.tensors import abs2, phasors

_EARLY = 0.1  # share of the delays that such a comb resolves which is placed before tap 0
_LATEST = 0.4  # share of them that the mean delay may reach
_ROUNDS = 3  # of fitting the delay profile; each costs a solve


def interpolated(noisy: Tensor, spacing: int, noise_var: float) -> Tensor:
    """LMMSE [..., M, N] from the middle one of every `spacing` subcarriers of `noisy` [..., M, N].

    The delay profile is learned from the samples, and shared by the ports. A user's timing follows
    its channel, so one that is early or late is first moved to delays that the samples resolve.
    """
    size, lag = noisy.shape[-1], (noisy[..., 1:] * noisy[..., :-1].conj()).sum((-2, -1))
    mean = -lag.angle()[..., None] * spacing / (2 * torch.pi)  # in periods of the samples
    late = (mean - mean.clamp(0, _LATEST)) * size / spacing
    return delayed(_from_samples(delayed(noisy, -late), spacing, noise_var), late)


def _from_samples(noisy: Tensor, spacing: int, noise_var: float) -> Tensor:
    samples, num_subcarriers = noisy[..., spacing // 2 :: spacing], noisy.shape[-1]
    count, device = samples.shape[-1], samples.device
    steps = torch.arange(2 * count, device=device).double() / (2 * count) - _EARLY
    band = phasors(
        torch.arange(num_subcarriers, device=device)[:, None] * steps / spacing, samples.dtype
    )
    atoms = band[spacing // 2 :: spacing]
    scatter = samples.mT @ samples.conj() / samples.shape[-2]
    noise = (noise_var + 1e-5 * abs2(samples).mean((-2, -1), keepdim=True) + 1e-30) * torch.eye(
        count, device=device
    )
    power = abs2(samples @ atoms.conj()).mean(-2, keepdim=True) / (2 * count**2)
    for turn in range(_ROUNDS + 1):
        filters = torch.linalg.solve(
            atoms * power @ atoms.mH + noise, atoms.expand(*power.shape[:-2], -1, -1)
        )
        if turn < _ROUNDS:
            found = (filters.conj() * (scatter @ filters)).real.sum(-2, keepdim=True)
            power = power * found / (atoms.conj() * filters).real.sum(-2, keepdim=True)
    return (samples @ filters.conj() * power) @ band.T
