"""Where on the circle of N delays a user's energy lies."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.greedy.tap_rules import noise_threshold
from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.tensors import abs2, circular_sums

_BAND_SHARE = 0.1  # of the circle that a window covers at least; UMa users reach about 9%
_FALSE_ALARMS = 1e-3  # the chance that noise alone widens a window, which doubles the time
_RIVAL = 1.5  # times the hinted window's peak, for a peak elsewhere to move the window
_LATE_PEAK = 0.6  # of the hinted window, up to which a peak leaves it where it is
_FAINT, _BUSY = 4.0, 0.15  # the SNR of a faint path, and the share of taps that have one
_FAINT_MARGIN = 4.0  # nats by which faint paths must favour another window over the hinted one
_MARGIN = 8  # taps kept free beside a delay that is taken in


class Window(NamedTuple):
    """Each user's first delay [B] and number of delays [B], in whole taps."""

    start: Tensor
    width: Tensor

    @property
    def inside(self) -> Tensor:
        """[B, 1, D]: which half taps of the widest window are in each user's own."""
        steps = torch.arange(2 * int(self.width.max()), device=self.width.device)
        return (steps < 2 * self.width[:, None])[:, None]


def early_taps(num_taps: int, num_subcarriers: int) -> int:
    """How far before tap 0 delays are looked for, in samples."""
    return min(max(4, num_taps // 4), num_subcarriers - num_taps)


@torch.no_grad()
def tap_levels(atoms: Atoms, values: Tensor) -> Tensor:
    """How far each of the N taps stands out in `values` [B, R, n]: [B, N], above one if surely.

    A tap can stand out in one beam, or over all of them.
    """
    power, size = _beam_power(atoms, values), atoms.grid.num_subcarriers
    looks, count = (
        power.new_tensor(values.shape[1] * atoms.grid.array.polarisations),
        power.shape[1],
    )
    alone = power.amax(1) / noise_threshold(looks, count * size, _FALSE_ALARMS)
    return alone.maximum(power.mean(1) / noise_threshold(looks * count, size, _FALSE_ALARMS))


@torch.no_grad()
def _beam_power(atoms: Atoms, values: Tensor) -> Tensor:
    """The matched filter's energy [B, DFT beams, N taps], with a mean of one in each beam."""
    grid = atoms.grid
    taps = torch.fft.ifft(atoms.spread(values)).unflatten(2, (-1, len(grid.steering)))
    power = abs2(grid.steering[:, grid.orthogonal].mH @ taps).mean((1, 2))
    return power / power.mean(2, keepdim=True).clamp(min=1e-30)


@torch.no_grad()
def _faint_start(atoms: Atoms, y: Tensor, width: int, hinted: int) -> Tensor:
    """Where no tap stands out alone: the window [B] in which several together are likeliest."""
    size, looks = atoms.grid.num_subcarriers, y.shape[1] * atoms.grid.array.polarisations
    # On the fine grid: between two DFT beams or taps a path loses up to 4 dB in each.
    power = torch.stack([abs2(atoms.correlate(x, 2 * size)).mean((0, 1)) for x in y.detach()])
    power = power / power.mean(2, keepdim=True).clamp(min=1e-30)
    power = power.unflatten(2, (size, 2)).mT.flatten(1, 2)
    nats = looks * (power * _FAINT / (1 + _FAINT) - math.log1p(_FAINT))
    nats = nats.logsumexp(1) - math.log(power.shape[1]) + math.log(_BUSY / (1 - _BUSY))
    nats = torch.nn.functional.softplus(nats)
    held = circular_sums(nats, width)
    best, start = held.max(1)
    inside = torch.arange(width, device=y.device)
    weights = nats.gather(1, (start[:, None] + inside) % nats.shape[1]).square()
    centred = (
        start + ((weights * inside).sum(1) / weights.sum(1).clamp(min=1e-30)).long() - width // 2
    )
    return centred.where(best > held[:, hinted] + _FAINT_MARGIN, hinted)


def locate(atoms: Atoms, y: Tensor, num_taps: int, period: int) -> Window:
    """The window round taps 0..L-1, unless y [B, R, n] has a clearly stronger peak elsewhere.

    `period` is the distance at which the pilots confuse delays.
    """
    size = atoms.grid.num_subcarriers
    early = early_taps(num_taps, size)
    width = min(max(num_taps + early, int(_BAND_SHARE * size)), size)
    if period < width:  # a hint that fits the period is trusted, overlap and all
        early = early if period >= num_taps else period // 8
        width = max(period, num_taps + early) if period >= num_taps else period
    level = tap_levels(atoms, y)
    # Beyond one period every peak is a copy.
    level = level * ((torch.arange(size, device=level.device) + early) % size < period)
    best, peak = level.max(1)
    hinted = level.roll(early // 2, 1)[:, : early // 2 + min(num_taps, width - early)].amax(1)
    moved = (best > 1) & ((best > _RIVAL * hinted) | (hinted < 1))
    # The strongest path may come late, after many weaker ones that do not stand out alone.
    moved &= ((peak + early) % size > _LATE_PEAK * width) | ((peak + early) % size < early)
    start = torch.where(moved, peak - width // 4, -early) % size
    if period == size and (faint := best <= 1).any():
        start[faint] = _faint_start(atoms, y[faint], width, -early) % size
    return Window(start, torch.full_like(start, width))


def widened(window: Window, level: Tensor, period: int) -> Window:
    """`window` with every tap whose `level` [B, N], counted from its start, is above one."""
    size = level.shape[1]
    index, width = torch.arange(size, device=level.device), window.width[:, None]
    found = (level > 1) & (index >= width)
    after = index - width < size - index
    later = ((index + _MARGIN - width) * (found & after)).amax(1)
    earlier = ((size - index + _MARGIN) * (found & ~after)).amax(1)
    grown = window.width + later + earlier
    fits = grown <= period if period < size else torch.ones_like(found[:, 0])
    return Window(
        (window.start - earlier * fits) % size, grown.where(fits, window.width).clamp(max=size)
    )
