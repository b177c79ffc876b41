"""Moves a channel into the taps 0..L-1 that the on-grid estimators can see."""

import torch
from torch import Tensor

from torchcsi.estimators.greedy.tap_rules import noise_threshold
from torchcsi.sensing.operator import Operators, slot_operator
from torchcsi.tensors import abs2, circular_sums, peak

_FINENESS = 8  # points a tap
_FALSE_ALARMS = 1e-5  # the chance that noise moves a channel that is already in place
_FALSE_TAPS = 0.1  # allowed once a move is decided, so that weaker paths come along
_OUTSIDE = 0.05  # share of the energy that a move must bring in
_SLOTS = 4  # looked at; the matched filter's floor does not fall with more on the same pilots
_WORK_ENTRIES = 2**22  # of the responses held at once; more only take memory


@torch.no_grad()
def delay_offset(y: Tensor, theta: Operators) -> Tensor:
    """By how many samples [B] the channels of y [B, T, P] are late; zero where they fit as it is.

    A channel that is moved also gets the fraction of a tap that makes it sparsest.
    """
    first = slot_operator(theta, 0)
    size, taps = first.num_subcarriers, first.num_taps
    rows = max(1, _WORK_ENTRIES // (first.num_antennas * size))
    y = y[:, :_SLOTS] / peak(y[:, :_SLOTS], 2).clamp(min=1e-37)[:, None, None]
    level = torch.cat([_profile(part, theta, 1) for part in y.split(rows)])
    symbols = first.pilots.symbols.detach()
    looks = abs2(symbols).sum().square() / abs2(symbols.mH @ symbols).sum()
    level = level / level.mean(1, keepdim=True).clamp(min=1e-30)

    def in_windows(false_alarms: float) -> tuple[Tensor, Tensor]:
        excess = (level - 1) * (level > noise_threshold(looks.to(level), size, false_alarms))
        return excess, circular_sums(excess, taps)

    (_, sure), (excess, held) = in_windows(_FALSE_ALARMS), in_windows(_FALSE_TAPS)
    offsets = torch.zeros_like(level[:, 0])
    for user in (sure[:, 0] < (1 - _OUTSIDE) * sure.amax(1)).nonzero()[:, 0].tolist():
        start = int(held[user].argmax())
        found = excess[user].roll(-start)[:taps].nonzero()[:, 0]
        # In the middle, to leave room on both sides for paths too weak to show.
        start += int(found[0]) - (taps - 1 - int(found[-1] - found[0])) // 2
        by_phase = _profile(y[user, None], theta, _FINENESS).view(size, _FINENESS).double()
        excess_by_phase = (by_phase - by_phase.mean()).clamp(min=0)
        fraction = int(excess_by_phase.square().sum(0).argmax()) / _FINENESS
        offsets[user] = (start + fraction - round(fraction) + size / 2) % size - size / 2
    return offsets


def _profile(y: Tensor, theta: Operators, fineness: int) -> Tensor:
    """The matched filter's energy [B, fineness·N], summed over antennas and slots."""
    total: Tensor | int = 0
    for t in range(y.shape[1]):
        pilots = slot_operator(theta, t).pilots.to(y.device, y.dtype)
        spread = y.new_zeros(len(y), pilots.symbols.shape[1], pilots.num_subcarriers)
        spread.index_add_(2, pilots.subcarriers, y[:, t, None] * pilots.symbols.mH)
        total = total + abs2(torch.fft.ifft(spread, fineness * pilots.num_subcarriers)).sum(1)
    return torch.as_tensor(total)
