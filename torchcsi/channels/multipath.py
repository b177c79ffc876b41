"""Frequency responses of taps and of paths with arbitrary delays."""

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_memory
from torchcsi.tensors import phasors


def taps_to_response(taps: Tensor, num_subcarriers: int) -> Tensor:
    """Response [..., N subcarriers] of taps [..., L]: Σ_l h_l·exp(-j2πkl/N), k = 0..N-1."""
    require(
        taps.shape[-1] <= num_subcarriers,
        f"{taps.shape[-1]} taps do not fit {num_subcarriers} subcarriers",
    )
    return torch.fft.fft(taps, num_subcarriers)


def response_to_taps(response: Tensor, num_taps: int) -> Tensor:
    """Taps 0..L-1, [..., L], of a response [..., N subcarriers]; other taps are dropped."""
    return torch.fft.ifft(response)[..., :num_taps].contiguous()


def delayed(response: Tensor, taps: Tensor) -> Tensor:
    """A response [..., N subcarriers] made later by `taps` [...] samples, whole or not."""
    size = response.shape[-1]
    subcarriers = torch.arange(size, device=response.device)
    return response * delay_ramp(taps, subcarriers, size, response.dtype)


def delay_ramp(taps: Tensor, subcarriers: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """What a delay of `taps` [...] samples does to `subcarriers` [P] of N = `size`: [..., P]."""
    return phasors(taps.double()[..., None] * subcarriers / size, dtype)


@checks_arguments
def multipath_response(
    gains: Tensor, delays: Tensor, num_subcarriers: int, subcarrier_spacing: float
) -> Tensor:
    """Frequency response of paths, in ascending frequency with DC at index N//2.

    Args:
        gains: [B channels, T slots, M antennas, paths], complex.
        delays: [B, paths] or [B, M, paths] in seconds. A delay of -1 marks an absent path.
        num_subcarriers: N.
        subcarrier_spacing: in Hz.

    Returns:
        [B, T, M, N].
    """
    delays = delays if delays.ndim == 3 else delays[:, None]
    columns = max(gains.shape[:3].numel(), 2 * delays.numel())
    require_memory("the frequency response", columns * num_subcarriers * gains.itemsize)
    offsets = torch.arange(num_subcarriers, device=gains.device) - num_subcarriers // 2
    turns = delays.double()[..., None] * subcarrier_spacing * offsets
    steering = phasors(turns, gains.dtype) * (delays != -1)[..., None]
    if delays.shape[1] == 1:
        return (gains.flatten(1, 2) @ steering[:, 0]).unflatten(1, gains.shape[1:3])
    return torch.einsum("btmp,bmpn->btmn", gains, steering)


def sionna_paths(a: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """Sionna's layout to that of `multipath_response`; each receive antenna is one channel.

    Args:
        a: [batch, rx, rx antennas, tx, M tx antennas, paths, T time steps].
        tau: [batch, rx, tx, paths] or [batch, rx, rx antennas, tx, M, paths], in seconds.

    Returns:
        Gains [B, T, M, paths] and delays [B, 1 or M, paths], B = batch·rx·rx antennas·tx.
    """
    if tau.ndim == 4:
        tau = tau[:, :, None, :, None].expand(-1, -1, a.shape[2], -1, -1, -1)
    return a.flatten(0, 3).permute(0, 3, 1, 2), tau.flatten(0, 3)
