"""The loss of zero forcing, updated layer by layer for the scheduler's greedy search."""

import torch
from torch import Tensor

from torchcsi.tensors import abs2


class ZeroForcingLoss:
    """What zero forcing would cost each layer, kept up to date as layers are added.

    Let A = H·Hᴴ + diag α over all K candidate layers, and Φ be its block of the n chosen ones.
    Layer i keeps the share 1/[Φ⁻¹]_ii - α_i of its gain. For each candidate k this class holds
    b_k = Φ⁻¹·A[chosen, k] and the Schur complement d_k = A_kk - A[k, chosen]·b_k. By the inverse
    of a bordered matrix, adding k raises [Φ⁻¹]_ii by |b_ik|²/d_k, and its own entry is 1/d_k.

    Args:
        rows: H, [S subbands, C cells, K, M ports].
        regularisation: α, [C, K].
        most: the most layers that will be added.
    """

    def __init__(self, rows: Tensor, regularisation: Tensor, most: int) -> None:
        num_subbands, num_cells, num_candidates, _ = rows.shape
        self._cells = torch.arange(num_cells, device=rows.device)
        self._alpha = regularisation
        self._gram = rows @ rows.mH
        self._gram.diagonal(dim1=-2, dim2=-1).add_(regularisation)
        self._schur = self._gram.diagonal(dim1=-2, dim2=-1).real.clone()
        self._count = 0
        self._b = rows.new_zeros(most, num_subbands, num_cells, num_candidates)
        self._chosen_rows = torch.zeros_like(self._b)  # A[chosen, :]
        self._chosen_alpha = regularisation.new_zeros(most, num_cells)
        self._inverse_diagonal = regularisation.new_zeros(most, num_subbands, num_cells)

    def gains_after_adding(self) -> tuple[Tensor, Tensor]:
        """The shares kept by the chosen layers, [C, n, K], and by the added one, [C, K].

        They are harmonic means over the subbands, since the worst subbands decide a block's fate.
        """
        count = self._count
        own_inverse = self._schur.reciprocal()
        growth = (abs2(self._b[:count]) * own_inverse).mean(1)
        inverse = self._inverse_diagonal[:count].mean(1)[..., None] + growth
        of_chosen = inverse.reciprocal() - self._chosen_alpha[:count, :, None]
        of_added = own_inverse.mean(0).reciprocal() - self._alpha
        return of_chosen.clamp(min=0).transpose(0, 1), of_added.clamp(min=0)

    def add(self, new: Tensor, found: Tensor) -> None:
        """Add each cell's candidate `new` [C]. `found` [C] is false where a cell has none left."""
        count = self._count
        cells = self._cells
        row = self._gram[:, cells, new]
        b_new = self._b[:count, :, cells, new]
        schur_new = self._schur[:, cells, new]
        unexplained = row - (b_new.conj()[..., None] * self._chosen_rows[:count]).sum(0)
        coefficients = unexplained * (found / schur_new)[..., None]

        self._b[:count].addcmul_(b_new[..., None], coefficients, value=-1)
        self._b[count] = coefficients
        self._schur -= abs2(coefficients) * schur_new[..., None]
        self._schur.clamp_(min=self._alpha)
        self._inverse_diagonal[:count] += abs2(b_new) / schur_new
        self._inverse_diagonal[count] = schur_new.reciprocal()
        self._chosen_rows[count] = row
        self._chosen_alpha[count] = self._alpha[cells, new]
        self._count += 1
