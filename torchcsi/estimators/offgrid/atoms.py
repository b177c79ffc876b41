"""A dictionary of plane waves, on grids twice as fine as the taps and the DFT beams."""

import torch
from torch import Tensor

from torchcsi.checks import require_memory
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2, phasors

_PLAIN_PEAKS = 0.4  # the excess of `_peakiness` that independent antennas seldom reach
_FAINT_PEAKS = 1.5  # the same over its spread by chance, for peaks that many delays must prove
_ANGLE_SPREAD = 0.04  # of a cluster, as a share of all angles
_DELAY_SPREAD = 0.1  # the weight of the next delay


def early_taps(theta: PilotOperator) -> int:
    """How far before tap 0 delays are looked for, in samples."""
    return min(max(4, theta.num_taps // 4), theta.num_subcarriers - theta.num_taps)


class Grid:
    """Atoms [D delays, A angles]; a flat index is d·A + a. All in complex128.

    Attributes:
        fourier: [N subcarriers, D], with the phase referred to the middle of the band.
        steering: [M antennas, A].
    """

    def __init__(self, theta: PilotOperator) -> None:
        size, taps, antennas = theta.num_subcarriers, theta.num_taps, theta.num_antennas
        early = early_taps(theta)
        require_memory("the delay dictionary", 32 * size * (early + taps))

        def steps(start: int, stop: int) -> Tensor:
            device = theta.pilots.symbols.device
            return torch.arange(start, stop, dtype=torch.float64, device=device)

        delays = steps(-2 * early, 2 * taps) / 2
        frequencies = (steps(0, size) - (size - 1) / 2) / size
        self.fourier = phasors(frequencies[:, None] * delays, torch.complex128)
        angles = steps(0, 2 * antennas) / (2 * antennas)
        self.steering = phasors(steps(0, antennas)[:, None] * angles, torch.complex128)
        self.shape = (len(delays), len(angles))
        self._delay_overlap = self.fourier.mH @ self.fourier / size
        self._angle_overlap = self.steering.mH @ self.steering

    def overlap(self, index: Tensor) -> Tensor:
        """Inner products [n, n] of atoms [n], summed over antennas and averaged over the band."""
        delay, angle = index // self.shape[1], index % self.shape[1]
        return self._delay_overlap[delay][:, delay] * self._angle_overlap[angle][:, angle]

    def response(self, gains: Tensor) -> Tensor:
        """Gains [D, A] to the response [M, N]."""
        return self.steering @ gains.T @ self.fourier.T


class Atoms:
    """The grid as one slot's pilots see it: Φ, of P rows and D·A columns."""

    def __init__(self, grid: Grid, theta: PilotOperator) -> None:
        self.fourier = grid.fourier[theta.pilots.subcarriers]
        self.beams = theta.pilots.symbols.detach().to(torch.complex128) @ grid.steering
        power = abs2(self.beams).sum(0)
        self.power = power.clamp(min=1e-6 * float(power.mean())).expand(grid.shape)

    def columns(self, index: Tensor) -> Tensor:
        """The columns [P, n] of Φ at flat indices [n]."""
        num_angles = self.beams.shape[1]
        return self.fourier[:, index // num_angles] * self.beams[:, index % num_angles]

    def correlate(self, y: Tensor) -> Tensor:
        """Φᴴy: [P] to [D, A]."""
        return self.fourier.mH @ (y[:, None] * self.beams.conj())


def blur(values: Tensor) -> Tensor:
    """Sum each atom [D, A] with its neighbours: a cluster has one delay and a range of angles."""
    size = values.shape[1]
    steps = torch.arange(size, device=values.device, dtype=values.dtype)
    distance = (steps[:, None] - steps + size / 2) % size - size / 2
    values = values @ (-(distance / max(1, _ANGLE_SPREAD * size)).square() / 2).exp()
    padded = torch.nn.functional.pad(values, (0, 0, 1, 1))
    return values + _DELAY_SPREAD * (padded[2:] + padded[:-2])


def directionality(power: Tensor) -> Tensor:
    """The evidence [...] for plane waves in `power` [..., D, beams]; above one it is believed."""
    # Cyclic shifts give each beam a floor of its own, which must not count as faint peaks.
    levelled, spread = _peakiness(power / power.mean(-2, keepdim=True).clamp(min=1e-30))
    faint = levelled / (_FAINT_PEAKS * spread).clamp(min=1e-30)
    return (_peakiness(power)[0] / _PLAIN_PEAKS).maximum(faint)


def _peakiness(power: Tensor) -> tuple[Tensor, Tensor]:
    """How unevenly the strongest delays spread over the beams, and its spread by chance.

    It is near 0 for independent antennas and grows with the number of beams for a plane wave.
    """
    beams = power.shape[-1]
    rows = power.mean(-1)
    weight = (rows / rows.amax(-1, keepdim=True).clamp(min=1e-30)).square()
    weight = weight / weight.sum(-1, keepdim=True).clamp(min=1e-30)
    moment = (
        (power / rows[..., None].clamp(min=1e-30)).square().mean(-1) * (beams + 1) / (2 * beams)
    )
    return ((moment - 1) * weight).sum(-1), (2 * weight.square().sum(-1) / beams).sqrt()
