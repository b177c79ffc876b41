"""A dictionary of plane waves, on grids twice as fine as the taps and the DFT beams."""

import torch
from torch import Tensor

from torchcsi.checks import require_memory
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2, phasors

DIRECTIONAL = 1.4  # the `peakiness` that independent antennas seldom reach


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


def blur(values: Tensor, weight: float = 0.65) -> Tensor:
    """Add `weight` times the neighbours of each atom [D, A]; paths come in clusters."""
    values = values + weight * (values.roll(1, 1) + values.roll(-1, 1))
    padded = torch.nn.functional.pad(values, (0, 0, 1, 1))
    return values + weight * (padded[2:] + padded[:-2])


def peakiness(power: Tensor) -> Tensor:
    """How unevenly the strongest delays of `power` [..., D, beams] spread over the beams.

    It is near 1 for independent antennas and grows with the number of beams for a plane wave.
    """
    beams = power.shape[-1]
    rows = power.mean(-1)
    rows = rows / rows.amax(-1, keepdim=True).clamp(min=1e-30)
    relative = power / power.mean(-1, keepdim=True).clamp(min=1e-30)
    moment = relative.square().mean(-1) * (beams + 1) / (2 * beams)
    return (moment * rows.square()).sum(-1) / rows.square().sum(-1).clamp(min=1e-30)
