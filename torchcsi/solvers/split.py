"""ΘᴴΘ for cyclic-shift pilots: each pilot sees one DFT beam, which gives M small problems."""

import torch
from torch import Tensor

from torchcsi.checks import MAX_ARRAY_BYTES
from torchcsi.solvers.gram import Gram
from torchcsi.tensors import abs2, phasors

_FEW_TAPS = 24  # up to which elimination by hand beats LAPACK


class SplitGram(Gram):
    """One L×L Gram matrix a beam; systems are solved directly."""

    def __init__(self, symbols: Tensor, fourier: Tensor, beams: Tensor, band: float) -> None:
        super().__init__(symbols, fourier, beams)
        strength, beam = abs2(self.symbols).max(1)
        member = (beam == torch.arange(len(beams), device=beam.device)[:, None]) & (strength > 0)
        self.rows = member.sum(1).to(self.power.dtype)
        self.filled = (self.rows / max(band, fourier.shape[1])).clamp(max=0.95)
        valid, order = member.sort(dim=1, descending=True, stable=True)
        width = int(self.rows.max())
        self._members = order[:, :width]
        gains = self.symbols.T.gather(1, self._members) * valid[:, :width]
        columns = gains[..., None] * fourier[self._members]
        self._adjoint = columns.conj().resolve_conj()
        self._blocks = columns.mH @ columns
        self._by_taps = self._blocks.permute(1, 2, 0).contiguous()

    def correlate(self, y: Tensor) -> Tensor:
        grouped = y[:, self._members].transpose(0, 1)
        return torch.bmm(grouped, self._adjoint).permute(1, 2, 0).contiguous()

    def product(self, x: Tensor) -> Tensor:
        by_beam = x.permute(2, 0, 1).contiguous()
        return torch.bmm(by_beam, self._blocks.mT).permute(1, 2, 0).contiguous()

    def chunk_rows(self, support: Tensor) -> int:
        entries = len(self.beams) * int(support.sum(1).max()) ** 2
        return max(1, min(super().chunk_rows(support), 2**22 // max(entries, 1)))

    def _solve_packed(
        self, rhs: Tensor, taps: Tensor, valid: Tensor, ridge: Tensor, misfit: Tensor, tol: Tensor
    ) -> Tensor:
        size = taps.shape[1]
        # [K, K, B, M]: the small axes go first, so that the long ones vectorise.
        table = self._by_taps[taps.T[:, None], taps.T] * (valid.T[:, None] & valid.T)[..., None]
        table.diagonal().add_(ridge.mT)
        if size > _FEW_TAPS:
            systems = table.permute(2, 3, 0, 1)
            return torch.linalg.solve_ex(systems, rhs.mT[..., None]).result[..., 0].mT
        return _eliminate(table, rhs.transpose(0, 1).contiguous()).transpose(0, 1)


def _eliminate(table: Tensor, x: Tensor) -> Tensor:
    """Solve positive definite systems [K, K, ...] for x [K, ...] in place, all at once.

    LAPACK takes ten times as long on thousands of systems this small.
    """
    for j in range(len(x)):
        pivot = table[j, j].real.reciprocal()
        row = table[j, j + 1 :].mul_(pivot)
        x[j + 1 :].addcmul_(table[j + 1 :, j], x[j].mul_(pivot), value=-1)
        table[j + 1 :, j + 1 :].addcmul_(table[j + 1 :, j, None], row, value=-1)
    for j in range(len(x) - 1, 0, -1):
        x[:j].addcmul_(table[:j, j], x[j], value=-1)
    return x


def split_gram(symbols: Tensor, fourier: Tensor, num_subcarriers: int) -> SplitGram | None:
    """The split form, if each row of `symbols` [P, M] is a multiple of one DFT row."""
    size = symbols.shape[1]
    index = torch.arange(size, device=symbols.device)
    beams = phasors(-(index[:, None] * index).double() / size, symbols.dtype) / size**0.5
    strengths = abs2(symbols @ beams)
    leaked = strengths.scatter(1, strengths.argmax(1, keepdim=True), 0).sum()
    splits = leaked <= (32 * torch.finfo(symbols.dtype).eps) ** 2 * strengths.sum()
    fits = size * fourier.shape[1] * max(fourier.shape) * symbols.itemsize <= MAX_ARRAY_BYTES
    return SplitGram(symbols, fourier, beams, num_subcarriers / size) if splits and fits else None
