"""How a 5G user learns its channel: CSI-RS, then interpolation over the band."""

import torch
from torch import Tensor

from torchcsi.tensors import abs2, phasors

SPACING = 12  # subcarriers between a port's pilots at density 1
_EARLY = 0.1  # share of the delays that such a comb resolves which is placed before tap 0
_ROUNDS = 3  # of fitting the delay profile; each costs a solve


def interpolated(samples: Tensor, num_subcarriers: int, noise_var: float) -> Tensor:
    """LMMSE [..., M, N] from each port's response [..., M, P] on subcarriers 6, 18, 30, ...

    The delay profile is learned from the samples, and shared by the ports.
    """
    count, device = samples.shape[-1], samples.device
    steps = torch.arange(2 * count, device=device).double() / (2 * count) - _EARLY
    band = phasors(
        torch.arange(num_subcarriers, device=device)[:, None] * steps / SPACING, samples.dtype
    )
    atoms = band[SPACING // 2 :: SPACING]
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
