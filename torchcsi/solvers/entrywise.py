"""ΘᴴΘ for algorithms that ignore the shared support and pick single coefficients."""

import torch
from torch import Tensor

from torchcsi.solvers.cg import conjugate_gradients
from torchcsi.solvers.gram import Gram
from torchcsi.solvers.toeplitz import ToeplitzGram
from torchcsi.tensors import lasting_property


class EntrywiseGram(Gram):
    """Presents L taps of M antennas as L·M taps of one antenna; entry l·M + m."""

    def __init__(self, blocks: ToeplitzGram) -> None:
        self.blocks = blocks
        self.shape = (blocks.num_taps, len(blocks.beams))
        self.beams = torch.ones_like(blocks.beams[:1, :1])
        self.eps, self.least_ridge, self.rows = blocks.eps, blocks.least_ridge, blocks.rows

    def correlate(self, y: Tensor) -> Tensor:
        return self.blocks.correlate(y).reshape(len(y), -1, 1)

    def product(self, x: Tensor) -> Tensor:
        return self.blocks.product(x.view(-1, *self.shape)).reshape(x.shape)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """ΘᴴΘ at the given (broadcast) entry indices."""
        row, column = self._places
        return self.blocks.lags.take(row.take(rows) + column.take(columns))

    @lasting_property
    def _places(self) -> tuple[Tensor, Tensor]:
        """What a row and a column add to a place in the flat lags; negative places wrap round."""
        taps, size = self.shape
        index = torch.arange(taps * size, device=self.beams.device)
        tap, antenna = index // size * size**2, index % size
        return tap + antenna * size, antenna - tap

    def solve(
        self, rhs: Tensor, support: Tensor, ridge: Tensor, misfit: Tensor, tolerance: Tensor
    ) -> Tensor:
        mask = support[..., None]
        scaling = mask.to(misfit.dtype) / self.blocks.mean_power

        def apply(x: Tensor) -> Tensor:
            return self.product(x).add_(x, alpha=self.least_ridge)

        return conjugate_gradients(apply, (), rhs * mask, scaling, misfit, tolerance)

    def sparse_to_antennas(self, x: Tensor, support: Tensor) -> Tensor:
        return self.to_antennas(x.clone())

    def to_antennas(self, x: Tensor) -> Tensor:
        return x.contiguous().view(-1, *self.shape).mT
