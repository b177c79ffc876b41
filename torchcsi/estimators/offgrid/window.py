"""Where among the N delays a UE's paths may lie.

The model covers only a window of delays, which saves time and keeps noise out. This file proposes
windows from the matched filter's output. The caller fits the model in each, and keeps the one
that makes the pilots likelier. Delays wrap round after N taps, and so may a window.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.estimators.offgrid.grid import USUAL
from torchcsi.tensors import abs2, circular_sums


@dataclass(frozen=True)
class WindowTuning:
    """Chosen by hand; no script fits them.

    Attributes:
        least_share: of the N taps that a window covers. UMa's delays reach about 9%.
        lean_share: the same where time matters more, and the pilots are so many that a later path
            shows in what the fit leaves.
        margin: the taps that a widened window keeps beside a new path, for its leakage.
    """

    least_share: float = 0.1
    lean_share: float = 0.06
    margin: int = 8


TUNING = WindowTuning()


class Window(NamedTuple):
    """Each UE's first delay [B] and number of delays [B], in whole taps."""

    start: Tensor
    width: Tensor

    def inside(self, fineness: int = USUAL) -> Tensor:
        """[B, 1, D]: which steps of the widest window, at `fineness` per tap, are in each UE's."""
        steps = torch.arange(fineness * int(self.width.max()), device=self.width.device)
        return (steps < fineness * self.width[:, None])[:, None]


class Candidates(NamedTuple):
    """The window to try first, and the one that the evidence favours. They may be the same."""

    first: Window
    favoured: Window


def early_taps(num_taps: int, num_subcarriers: int) -> int:
    """How many taps before tap 0 paths are looked for."""
    return min(max(4, num_taps // 4), num_subcarriers - num_taps)


def search_cost(places: int) -> float:
    """The nats that the best of so many `places` gains by chance, and that a finding must beat."""
    return math.log(places)


def exponential_nats(mean: Tensor, count: int) -> Tensor:
    """The evidence that `count` exponential values with this `mean` have more than unit power.

    It is the logarithm of the generalised likelihood ratio, count·(mean - 1 - log mean).
    """
    mean = mean.clamp(min=1)
    return count * (mean - 1 - mean.log())


@torch.no_grad()
def tap_evidence(atoms: Atoms, values: Tensor) -> Tensor:
    """The nats [B, N] by which `values` [B, R, n] favour a path at each tap over none.

    Without a path, the matched filter's energy is exponential with a mean of one. The path may lie
    in one DFT beam or spread over all of them.
    """
    grid = atoms.grid
    taps = torch.fft.ifft(atoms.spread(values)).unflatten(2, (-1, grid.num_elements))
    in_beams = grid.steering[:, grid.dft_beams].mH @ taps
    power = abs2(in_beams).mean((1, 2))
    power = power / power.mean(2, keepdim=True).clamp(min=1e-30)

    # Each hypothesis pays for what it was free to choose: a beam, or only a power. Each antenna
    # and polarisation is a look: an independent observation of the same power.
    looks = values.shape[1] * grid.array.polarisations
    num_beams = power.shape[1]
    in_one_beam = exponential_nats(power.amax(1), looks) - math.log(num_beams)
    in_all_beams = exponential_nats(power.mean(1), looks * num_beams) - 1
    return in_one_beam.maximum(in_all_beams).clamp(min=0)


def candidates(evidence: Tensor, num_taps: int, period: int, lean: bool = False) -> Candidates:
    """The window round the hinted taps 0..L-1, and the one in which `evidence` [B, N] lies.

    `period` is the distance in taps at which the pilots confuse delays. All shifts of a window
    that fills the period explain the pilots alike, so such a window just goes round the evidence.
    A `lean` window is shorter.
    """
    num_users, size = evidence.shape
    early = early_taps(num_taps, size)
    share = TUNING.lean_share if lean else TUNING.least_share
    width = min(max(num_taps + early, int(share * size)), period)
    fills_period = width == period
    widths = torch.full((num_users,), width, device=evidence.device)
    hinted = torch.full_like(widths, -min(early, width // 4) % size)
    favoured = _best_start(evidence, width, num_taps, period)

    # A UE leaves the hinted window only on evidence that is beyond chance.
    held = circular_sums(evidence, width)
    gain = held.gather(1, favoured[:, None])[:, 0]
    if not fills_period:
        gain = gain - held.gather(1, hinted[:, None])[:, 0]
    favoured = favoured.where(gain > search_cost(size), hinted)
    first = favoured if fills_period else hinted
    return Candidates(Window(first, widths), Window(favoured, widths))


def _best_start(evidence: Tensor, width: int, num_taps: int, period: int) -> Tensor:
    """The start [B] at which a tapered window of `width` taps holds most of `evidence` [B, N]."""
    size = evidence.shape[1]
    taps = torch.arange(size, device=evidence.device)
    # Paths set in at once and die away slowly, so the taper peaks a quarter of the way in.
    position = ((taps + 0.5).to(evidence.dtype) / width).clamp(max=1)
    taper = torch.sin(math.pi * position.sqrt()) * (taps < width)
    # The logarithm keeps one strong path from pushing many weak ones out of the window.
    spectrum = torch.fft.rfft(evidence.log1p()) * torch.fft.rfft(taper).conj()
    held = torch.fft.irfft(spectrum, size)
    # Of the copies that the period makes, the one nearest the hinted taps counts.
    earliest = min(num_taps, period // 2) // 2 - period // 2 - width // 2
    in_nearest_period = (taps - earliest) % size < period
    return held.where(in_nearest_period, -1).argmax(1)


def widened(window: Window, evidence: Tensor, period: int) -> Window:
    """`window` grown to every tap whose `evidence` [B, N], from its start on, is beyond chance.

    It stays as it is if it would grow past the `period` at which the pilots confuse delays.
    """
    size = evidence.shape[1]
    taps = torch.arange(size, device=evidence.device)
    past_end = taps - window.width[:, None]
    before_start = size - taps
    # Noise passes this threshold for one UE in N.
    is_path = (evidence > 2 * search_cost(size)) & (past_end >= 0)
    nearer_the_end = past_end < before_start
    added_after = ((past_end + TUNING.margin) * (is_path & nearer_the_end)).amax(1)
    added_before = ((before_start + TUNING.margin) * (is_path & ~nearer_the_end)).amax(1)

    width = window.width + added_after + added_before
    may_grow = (width <= period) | (period >= size)
    start = (window.start - added_before * may_grow) % size
    return Window(start, width.where(may_grow, window.width).clamp(max=size))
