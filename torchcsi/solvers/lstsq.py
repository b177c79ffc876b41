"""The reference back end: gather the columns of Θ and call `torch.linalg.lstsq`."""

from contextlib import suppress

import torch
from torch import Tensor

from torchcsi.checks import require_memory
from torchcsi.solvers.regression import Fit, Regression
from torchcsi.tensors import energy, rows_where

_WORK_BYTES = 2**26  # of the systems gathered at once; more are no quicker


class LstsqRegression(Regression):
    """The same fits as `Regression`, without the Gram matrix and without iteration."""

    def evaluate(self, taps: Tensor, support: Tensor) -> Fit:
        residual = self.data.y - (self.gram.fourier @ taps * self.gram.symbols).sum(-1)
        floor = 4 * self.gram.eps * self.data.energy
        return Fit(taps, support, self.gram.correlate(residual), energy(residual).maximum(floor))

    def solve(
        self,
        start: Fit,
        support: Tensor,
        ridge: Tensor | None = None,
        mean: Tensor | None = None,
        rough: bool = False,
    ) -> Fit:
        if mean is not None:
            raise NotImplementedError("the lstsq back end has no prior mean")
        symbols, solution = self.gram.symbols, torch.zeros_like(start.taps)
        counts = support.sum(1)
        # Equal sizes go together, so that no sample pays for padding.
        for count in counts[counts > 0].unique().tolist():
            width = count * symbols.shape[1]
            size = (len(symbols) + width) * width * symbols.itemsize
            require_memory("a system for the lstsq back end", size)
            for rows in rows_where(counts == count).split(max(1, _WORK_BYTES // size)):
                index = rows[:, None], support[rows].nonzero()[:, 1].view(-1, count)
                # Built transposed, which is the column-major layout that LAPACK wants.
                columns = self.gram.fourier.T[index[1]][:, :, None] * symbols.T.contiguous()
                matrix, y = columns.flatten(1, 2).mT, self.data.y[rows]
                if ridge is None:
                    x = minimum_norm_lstsq(matrix, y, self.gram.least_ridge)
                else:
                    penalty = ridge.expand(solution.shape)[index].flatten(1)
                    x = ridge_lstsq(matrix, y, penalty.clamp(min=self.gram.least_ridge))
                solution[index] = x.view(len(rows), count, -1)
        return self.evaluate(solution, support)


def ridge_lstsq(matrix: Tensor, y: Tensor, ridge: Tensor) -> Tensor:
    """argmin ‖y - Ax‖² + Σ ridge·|x|² for A [B, P, n], y [B, P] and ridge [B, n] > 0.

    The stacked system is tall and of full rank, which is what `gels` needs on every device.
    """
    stacked = torch.cat([matrix.mT, torch.diag_embed(ridge.sqrt().to(matrix.dtype))], 2).mT
    return _gels(stacked, torch.nn.functional.pad(y, (0, matrix.shape[2])))


def minimum_norm_lstsq(matrix: Tensor, y: Tensor, least_ridge: float) -> Tensor:
    """Least squares for A [B, P, n] of any shape and rank.

    `gels` is the quickest driver, the only one on CUDA, and independent of batch neighbours.
    It assumes full rank, so a solution that blows up is solved again with a tiny ridge.
    """
    x = matrix.new_full((len(y), matrix.shape[2]), torch.nan)
    if matrix.shape[1] >= matrix.shape[2] or matrix.device.type == "cpu":
        with suppress(torch.linalg.LinAlgError):
            x = _gels(matrix, y)
    rows = rows_where(~(4 * least_ridge * energy(x) <= energy(y)))
    if len(rows):
        x[rows] = ridge_lstsq(matrix[rows], y[rows], torch.full_like(x[rows].real, least_ridge))
    return x


def _gels(matrix: Tensor, y: Tensor) -> Tensor:
    return torch.linalg.lstsq(matrix, y[..., None], driver="gels").solution[..., 0]
