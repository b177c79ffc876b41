"""ΘᴴΘ for any pilots: block Toeplitz in the tap index, so block diagonal after a 2L-point DFT."""

import torch
from torch import Tensor

from torchcsi.checks import require_memory
from torchcsi.solvers.cg import conjugate_gradients
from torchcsi.solvers.gram import Gram
from torchcsi.solvers.gridding import WIDTH, Gridding
from torchcsi.solvers.tap_pairs import TapPairs
from torchcsi.tensors import as_real, lasting_property, phasors

_WORK_ENTRIES = 2**21  # of the temporaries in one product; more leave the cache
# Up to this many taps, a product with their DFT columns is quicker than an FFT.
_FEW_TAPS = 24
_DENSE_BLOCKS = 4  # times L; up to so many tap pairs, a dense matrix beats the 2L small products
_PAIRED_ROWS = 32  # fewer leave the tiles of tap pairs mostly empty
_GRIDDED_ROWS = 64  # from which the non-uniform FFT repays its table


def _fft_rows(x: Tensor) -> int:
    """Samples of [B, L, M] to transform at once; odd, since a stride of 2ⁿ thrashes the cache."""
    return (max(2, _WORK_ENTRIES // (16 * x[0].numel())) - 1) | 1


class ToeplitzGram(Gram):
    """A product costs 2L products of M×M blocks; systems are solved by conjugate gradients.

    `turns` [P] is each pilot's subcarrier over N, in double precision.
    """

    def __init__(self, symbols: Tensor, fourier: Tensor, beams: Tensor, turns: Tensor) -> None:
        super().__init__(symbols, fourier, beams)
        self._turns = turns
        self.rows = (symbols != 0).any(1).sum()[None].to(self.power.dtype)
        self.filled = torch.zeros_like(self.rows)
        self.num_taps = fourier.shape[1]

    @lasting_property
    def lags(self) -> Tensor:
        """[2L, M, M]: entry (l - l') mod 2L is the block of ΘᴴΘ at taps l and l'."""
        symbols, size = self.symbols, self.symbols.shape[1]
        require_memory("the Gram matrix", 2 * self.num_taps * size**2 * symbols.itemsize)
        step = max(1, _WORK_ENTRIES // symbols.numel())
        blocks = torch.cat(
            [(part[:, None] * symbols.mH) @ symbols for part in self.fourier.mH.split(step)]
        )
        return torch.cat([blocks, torch.zeros_like(blocks[:1]), blocks[1:].flip(0).mH])

    @lasting_property
    def _orthogonal(self) -> bool:
        """Whether the columns of one tap are."""
        return bool((self.lags[0] - self.power.diag()).abs().max() <= self.least_ridge)

    @lasting_property
    def _lags_transposed(self) -> Tensor:
        return self.lags.mT.contiguous()

    @lasting_property
    def _spectrum(self) -> Tensor:
        return torch.fft.fft(self.lags.mT, dim=0, norm="forward").contiguous()

    @lasting_property
    def _dft(self) -> tuple[Tensor, Tensor]:
        """Rows [L, 2L] of the DFT and of its conjugate."""
        index = torch.arange(2 * self.num_taps, device=self.fourier.device)
        turns = (index[: self.num_taps, None] * index).double() / len(index)
        return phasors(turns, self.fourier.dtype), phasors(-turns, self.fourier.dtype)

    @lasting_property
    def _real_fourier(self) -> tuple[Tensor, Tensor]:
        """Symbols [P, M] with the middle tap's phase, and cosines over sines [2·(L//2 + 1), P].

        Taps at equal distance from the middle one have conjugate columns, so one real matrix
        serves both, at half the arithmetic.
        """
        middle = self.num_taps // 2
        offsets = self.fourier[:, : middle + 1].mH
        symbols = (self.symbols * self.fourier[:, middle, None]).conj().resolve_conj()
        return symbols, torch.cat([offsets.real, offsets.imag])

    @lasting_property
    def _gridding(self) -> Gridding | None:
        """Where it is accurate enough, and quicker than the plain sum."""
        if self.symbols.dtype != torch.complex64 or self.num_taps < 4 * WIDTH:
            return None
        gridding = Gridding(self.symbols, self._turns, self.num_taps)
        return gridding if 6 * gridding.crowding < len(self.symbols) else None

    def correlate(self, y: Tensor) -> Tensor:
        if len(y) >= _GRIDDED_ROWS and self._gridding is not None:
            out = y.new_empty(len(y), self.num_taps, len(self.beams))
            step = _fft_rows(out)
            for target, part in zip(out.split(step), y.split(step), strict=True):
                self._gridding.correlate(part, target)
            return out
        symbols, fourier = self._real_fourier
        step = max(1, _WORK_ENTRIES // (4 * symbols.numel()))
        middle = self.num_taps // 2
        out = y.new_empty(len(y), self.num_taps, symbols.shape[1])
        for target, part in zip(out.split(step), y.split(step), strict=True):
            sums = fourier.expand(len(part), -1, -1).bmm(as_real(part[:, :, None] * symbols))
            cos, sin = torch.view_as_complex(sums.unflatten(2, (-1, 2))).chunk(2, 1)
            target[:, : middle + 1] = cos.add(sin, alpha=-1j).flip(1)
            target[:, middle:] = cos.add(sin, alpha=1j)[:, : self.num_taps - middle]
        return out

    def sample(self, x: Tensor) -> Tensor | None:
        """Θx [B, P] for x [B, L, M] by the non-uniform FFT; None where that is not quicker."""
        if len(x) < _GRIDDED_ROWS // 4 or (gridding := self._gridding) is None:
            return None
        return torch.cat(
            [gridding.sample(part, len(self.symbols)) for part in x.split(_fft_rows(x))]
        )

    def product(self, x: Tensor) -> Tensor:
        step = _fft_rows(x)
        if len(x) > step:
            return torch.cat([self.product(part) for part in x.split(step)])
        return self._to_taps(self._mix(self._to_bins(x))).contiguous()

    def gradient(self, correlation: Tensor, x: Tensor, support: Tensor) -> Tensor:
        step = _fft_rows(x)
        out = torch.empty_like(correlation, memory_format=torch.contiguous_format)
        counts = support.sum(1).tolist()
        order = support.sort(dim=1, descending=True, stable=True).indices
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            taps = order[rows, : max(counts[rows])]
            if taps.shape[1] > _FEW_TAPS:
                bins = self._to_bins(x[rows])
            else:
                bins = self._dft[0][taps].mT @ x[rows].take_along_dim(taps[..., None], 1)
            torch.sub(correlation[rows], self._to_taps(self._mix(bins)), out=out[rows])
        return out

    def block(self, taps: Tensor) -> Tensor:
        """The dense Gram matrix [..., K·M, K·M] of the taps [..., K], by tap and then beam."""
        size = len(self.beams)
        lag = (taps[..., :, None, None] - taps[..., None, None, :]) % len(self.lags)
        rows = lag * size + torch.arange(size, device=taps.device)[:, None]
        entries = self.lags.view(-1, size).index_select(0, rows.flatten())
        return entries.view(*taps.shape[:-1], *2 * [taps.shape[-1] * size])

    def chunk_rows(self, support: Tensor) -> int:
        entries = self.num_taps * len(self.beams)
        return max(1, min(super().chunk_rows(support), 2 * _WORK_ENTRIES // entries))

    def _to_bins(self, x: Tensor) -> Tensor:
        # The FFT leaves the bins innermost, a layout that `bmm` would copy block by block.
        return torch.fft.fft(x, 2 * self.num_taps, dim=1).contiguous()

    def _mix(self, bins: Tensor) -> Tensor:
        return torch.bmm(bins.transpose(0, 1), self._spectrum).transpose(0, 1)

    def _to_taps(self, bins: Tensor) -> Tensor:
        return torch.fft.ifft(bins, dim=1, norm="forward")[:, : self.num_taps]

    def _solve_packed(
        self, rhs: Tensor, taps: Tensor, valid: Tensor, ridge: Tensor, misfit: Tensor, tol: Tensor
    ) -> Tensor:
        def by_columns(x: Tensor, ridge: Tensor, forward: Tensor, inverse: Tensor) -> Tensor:
            return torch.bmm(inverse, self._mix(torch.bmm(forward.mT, x))).addcmul_(ridge, x)

        def by_matrix(x: Tensor, matrix: Tensor) -> Tensor:
            return torch.bmm(x.view(len(x), 1, -1), matrix).view(x.shape)

        plans: dict[int, TapPairs] = {}

        def by_pairs(x: Tensor, ridge: Tensor, taps: Tensor, valid: Tensor) -> Tensor:
            if len(x) not in plans:  # the solver has dropped the samples that converged
                plans[len(x)] = TapPairs(self._lags_transposed, taps, valid)
            return plans[len(x)].product(x).addcmul_(ridge, x)  # that holds the diagonal too

        def on_all_taps(x: Tensor, ridge: Tensor) -> Tensor:
            return self.product(x).addcmul_(ridge, x)

        def by_fft(x: Tensor, ridge: Tensor, taps: Tensor) -> Tensor:
            index = taps[..., None].expand_as(x)
            full = x.new_zeros(len(x), self.num_taps, x.shape[2]).scatter_(1, index, x)
            return self.product(full).gather(1, index).addcmul_(ridge, x)

        # Without a ridge, scaling the beams apart would lose the minimum-norm solution.
        power = torch.where(ridge > self.least_ridge, self.power, self.mean_power)
        scaling = valid[..., None] / (power + ridge)
        ridge = ridge.to(rhs.dtype)
        if taps.numel() * taps.shape[1] <= _DENSE_BLOCKS * self.num_taps:
            matrix = self.block(taps)
            matrix.diagonal(dim1=1, dim2=2).add_(ridge.expand_as(rhs).flatten(1))
            return conjugate_gradients(by_matrix, (matrix.mT,), rhs, scaling, misfit, tol)
        if taps.shape[1] == self.num_taps > _FEW_TAPS and valid.all():
            return conjugate_gradients(on_all_taps, (ridge,), rhs, scaling, misfit, tol)
        if taps.shape[1] > _FEW_TAPS:
            return conjugate_gradients(by_fft, (ridge, taps), rhs, scaling, misfit, tol)
        # Pairs cost K² blocks against the DFT's 2L, but need a batch that fills their tiles.
        paired = len(taps) >= _PAIRED_ROWS and taps.shape[1] > 1 and self._orthogonal
        if paired and int(valid.sum(1).square().sum()) <= 2 * self.num_taps * len(taps):
            layout = (ridge + self.power, taps, valid)
            return conjugate_gradients(by_pairs, layout, rhs, scaling, misfit, tol)
        columns = (ridge, self._dft[0][taps], self._dft[1][taps])
        return conjugate_gradients(by_columns, columns, rhs, scaling, misfit, tol)
