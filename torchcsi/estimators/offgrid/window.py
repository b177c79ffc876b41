"""Where on the circle of N delays a user's energy may lie. These are only candidates.

The caller fits the model in each, and keeps the one that makes the pilots likelier.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.tensors import abs2, circular_sums

_BAND_SHARE = 0.1  # of the circle that a window covers at least; UMa users reach about 9%
_MARGIN = 8  # taps kept free beside a delay that is taken in, for its leakage


class Window(NamedTuple):
    """Each user's first delay [B] and number of delays [B], in whole taps."""

    start: Tensor
    width: Tensor

    @property
    def inside(self) -> Tensor:
        """[B, 1, D]: which half taps of the widest window are in each user's own."""
        return self.steps_inside(2)

    def steps_inside(self, fineness: int) -> Tensor:
        """The same for so many steps a tap."""
        steps = torch.arange(fineness * int(self.width.max()), device=self.width.device)
        return (steps < fineness * self.width[:, None])[:, None]


def early_taps(num_taps: int, num_subcarriers: int) -> int:
    """How far before tap 0 delays are looked for, in samples."""
    return min(max(4, num_taps // 4), num_subcarriers - num_taps)


def search_cost(num_subcarriers: int) -> float:
    """The nats that the best of N places gains by chance, and that a finding must beat."""
    return math.log(num_subcarriers)


@torch.no_grad()
def tap_evidence(atoms: Atoms, values: Tensor) -> Tensor:
    """The nats [B, N] by which `values` [B, R, n] favour a path at each tap over none.

    The path lies in one DFT beam or in all. A mean p of n unit exponentials has the generalised
    log likelihood ratio n·(p - 1 - log p), less the logarithm of the number of beams searched.
    """
    grid = atoms.grid
    taps = torch.fft.ifft(atoms.spread(values)).unflatten(2, (-1, len(grid.steering)))
    power = abs2(grid.steering[:, grid.orthogonal].mH @ taps).mean((1, 2))
    power = power / power.mean(2, keepdim=True).clamp(min=1e-30)
    looks, beams = values.shape[1] * grid.array.polarisations, power.shape[1]

    def nats(level: Tensor, count: int) -> Tensor:
        level = level.clamp(min=1)
        return count * (level - 1 - level.log())

    in_one = nats(power.amax(1), looks) - math.log(beams)
    return in_one.maximum(nats(power.mean(1), looks * beams) - 1).clamp(min=0)


def candidates(evidence: Tensor, num_taps: int, period: int) -> tuple[Window, Window]:
    """The window round taps 0..L-1, and that in which `evidence` [B, N] lies, if it is another.

    `period` is the distance at which the pilots confuse delays. A window that fills it has no
    rival, since all its shifts explain the pilots alike: it is placed round the evidence.
    """
    size, taps = evidence.shape[1], torch.arange(evidence.shape[1], device=evidence.device)
    early = early_taps(num_taps, size)
    width = min(max(num_taps + early, int(_BAND_SHARE * size)), period)
    hinted = torch.full_like(taps[:1], -min(early, width // 4) % size).expand(len(evidence))
    # The logarithm keeps one strong path from pushing many weak ones out of the window.
    # Paths set in at once and die away slowly, so the taper peaks a quarter of the way in.
    share = ((taps + 0.5).to(evidence.dtype) / width).clamp(max=1)
    taper = torch.sin(math.pi * share.sqrt()) * (taps < width)
    held = torch.fft.irfft(torch.fft.rfft(evidence.log1p()) * torch.fft.rfft(taper).conj(), size)
    # Of the copies that a period makes, the one nearest the hinted taps counts.
    lowest = min(num_taps, period // 2) // 2 - period // 2 - width // 2
    found = held.where((taps - lowest) % size < period, -1).argmax(1)
    sums = circular_sums(evidence, width)
    gain = sums.gather(1, found[:, None])[:, 0]
    if width < period:
        gain = gain - sums.gather(1, hinted[:, None])[:, 0]
    found = found.where(gain > search_cost(size), hinted)
    widths = torch.full_like(found, width)
    return Window(hinted.clone() if width < period else found, widths), Window(found, widths)


def widened(window: Window, evidence: Tensor, period: int) -> Window:
    """`window` with every tap whose `evidence` [B, N], counted from its start, is beyond chance."""
    size = evidence.shape[1]
    index, width = torch.arange(size, device=evidence.device), window.width[:, None]
    found = (evidence > 2 * search_cost(size)) & (index >= width)  # noise does so once in N users
    after = index - width < size - index
    later = ((index + _MARGIN - width) * (found & after)).amax(1)
    earlier = ((size - index + _MARGIN) * (found & ~after)).amax(1)
    grown = window.width + later + earlier
    fits = grown <= period if period < size else torch.ones_like(found[:, 0])
    return Window(
        (window.start - earlier * fits) % size, grown.where(fits, window.width).clamp(max=size)
    )
