"""Θᴴy and Θh for a batch as non-uniform FFTs, to single precision.

Each pilot is spread onto the nearest of 2L points round the band by a Kaiser-Bessel kernel, whose
transform is divided out after an FFT (Beatty, Nishimura and Pauly, IEEE Transactions on Medical
Imaging, 2005). That takes eight products a pilot and beam, where the plain sum takes L.
"""

import math

import torch
from torch import Tensor

from torchcsi.tensors import phasors

WIDTH = 8  # points that a pilot is spread on; each one more gains a digit, and eight give seven
_SHAPE = math.pi * math.sqrt((0.75 * WIDTH) ** 2 - 0.8)  # Beatty's, for twice oversampling


class Gridding:
    """For `symbols` [P, M] at `frequencies` [P] in turns a tap, in double precision.

    Attributes:
        crowding: the most pilots that reach one point.
    """

    def __init__(self, symbols: Tensor, frequencies: Tensor, num_taps: int) -> None:
        self._num_taps, size = num_taps, 2 * num_taps
        points = torch.arange(size, device=symbols.device, dtype=torch.float64)[:, None]
        distance = ((frequencies * size - points + num_taps) % size - num_taps) * (2 / WIDTH)
        near = distance.abs() < 1
        self.crowding = int(near.sum(1).max())
        self._pilots = near.sort(dim=1, descending=True, stable=True).indices[:, : self.crowding]
        inside = 1 - distance.gather(1, self._pilots).square()
        kernel = torch.special.i0(_SHAPE * inside.clamp(min=0).sqrt()) * (inside > 0)
        # The kernel is most accurate round tap zero, so the middle tap is moved there, and the
        # FFT's output is moved back.
        middle = num_taps // 2
        turns = middle * (points / size - frequencies[self._pilots])
        weights = kernel * phasors(turns, torch.complex128) / math.sinh(_SHAPE)
        self._table = weights.to(symbols.dtype)[..., None] * symbols.conj()[self._pilots]
        offsets = (points[:num_taps] - middle) * (math.pi * WIDTH / size)
        root = (_SHAPE**2 - offsets.square()).sqrt()
        self._undo = (root * math.sinh(_SHAPE) / (WIDTH * root.sinh())).to(symbols.dtype)

    def correlate(self, y: Tensor, out: Tensor) -> None:
        """y [B, P] into `out` [B, L, M]."""
        near = y.T.contiguous().index_select(0, self._pilots.flatten())
        spread = torch.bmm(near.unflatten(0, self._pilots.shape).mT, self._table)
        taps = torch.fft.ifft(spread.transpose(0, 1), dim=1, norm="forward")
        torch.mul(taps[:, : self._num_taps], self._undo, out=out)

    def sample(self, taps: Tensor, num_pilots: int) -> Tensor:
        """The adjoint of `correlate`: [B, L, M] to [B, P]."""
        points = torch.fft.fft(taps * self._undo, 2 * self._num_taps, dim=1).contiguous()
        near = torch.bmm(self._table, points.permute(1, 2, 0).conj()).flatten(0, 1)
        total = near.new_zeros(num_pilots, len(taps)).index_add_(0, self._pilots.flatten(), near)
        return total.mH
