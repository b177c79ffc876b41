"""The grid as a set of pilots sees it: the matrix Φ of one row a pilot and one column an atom."""

from functools import cached_property

import torch
from torch import Tensor

from torchcsi.checks import require_memory
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.tensors import abs2

_LAG_RUNS = 16  # lags are padded to equal size within a run; more runs pad less and call more
_UNLIT = 0.05  # of the mean energy; an angle is credited with no less, or its power would inflate
_WORK_ENTRIES = 2**18  # of the table built at once, which then stays in the cache


class Atoms:
    """Products with Φ, and the covariance Φ·diag(γ)·Φᴴ without forming Φ.

    The covariance of pilots p and q is Σ_a b[p, a]·b[q, a]*·Γ[a, k_p - k_q], where b is a
    pilot's response to an angle and Γ the DFT of γ over delay. The products of b depend on the
    pilots alone. Grouped by lag, they turn a batch of Γ into covariances in one matrix product.

    Args:
        subcarriers: [n], ascending; they may repeat.
        symbols: [n, M].

    Attributes:
        energy: [A, 1], that of an atom's column, summed over the polarisations.
        lit: [A], whether the pilots give an angle over half the mean energy.
    """

    def __init__(self, grid: Grid, subcarriers: Tensor, symbols: Tensor) -> None:
        self.grid, self.subcarriers, self.symbols = grid, subcarriers, symbols
        self._by_port = symbols.T.contiguous()
        self._weights = grid.fewest_angles[1]
        rows = symbols.reshape(-1, len(grid.steering))
        energy = (grid.steering.conj() * (rows.mH @ rows @ grid.steering)).real.sum(0)[:, None]
        mean = float(energy.detach().mean())
        self.energy, self.lit = energy.clamp(min=_UNLIT * mean), energy[:, 0] > mean / 2

    def spread(self, values: Tensor) -> Tensor:
        """The adjoint of `sample`: [..., n] to [..., M, N]."""
        shape = (*values.shape[:-1], self.symbols.shape[1], self.grid.num_subcarriers)
        terms = values[..., None, :] * self._by_port.conj()
        return values.new_zeros(shape).scatter_add_(-1, self.subcarriers.expand_as(terms), terms)

    def sample(self, response: Tensor) -> Tensor:
        """What the pilots receive of a response: [..., M, N] to [..., n]."""
        return (
            response.gather(-1, self.subcarriers.expand(*response.shape[:-1], -1)) * self._by_port
        ).sum(-2)

    def correlate(self, values: Tensor, delays: int) -> Tensor:
        """Φᴴ·values: [..., n] to [..., Q, A, D]."""
        return self.grid.to_atoms(self.spread(values), delays)

    @torch.no_grad()
    def covariance(self, power: Tensor) -> Tensor:
        """The lower triangle [B, n, n] of Φ·diag(γ)·Φᴴ for powers γ [B, A, D]."""
        size = len(self.subcarriers)
        spectrum = torch.fft.rfft(self._weights @ power, self.grid.circle)
        # Transposed, so that the result is in the column-major order that LAPACK works in.
        out = spectrum.new_zeros(len(power), size * size + 1)
        for lags, places, products in self._table:
            entries = torch.bmm(products, spectrum[..., lags].permute(2, 1, 0).contiguous())
            out.index_copy_(1, places, entries.flatten(0, 1).T)
        return out[:, :-1].unflatten(1, (size, size)).mT

    @torch.no_grad()
    def quadratic(self, matrix: Tensor, delays: int) -> Tensor:
        """aᴴ·matrix·a of each atom, summed over polarisations: Hermitian [B, n, n] to [B, A, D]."""
        size = self.grid.num_subcarriers
        flat = matrix.mT.flatten(1)
        spectrum = matrix.new_zeros(len(matrix), len(self._weights), size + 1)
        for lags, places, products in self._table:
            entries = flat.index_select(1, places.clamp(max=flat.shape[1] - 1)).T.conj()
            entries = entries.resolve_conj().unflatten(0, products.shape[:2]).contiguous()
            spectrum[..., lags] = torch.bmm(entries.mT, products).permute(1, 2, 0).conj()
        # The triangle holds a pair at lag zero once, and the diagonal has no mirror image.
        diagonal = matrix.diagonal(dim1=1, dim2=2).real @ abs2(self._beams).sum(1)
        spectrum[..., 0] = 2 * spectrum[..., 0].real - diagonal
        by_delay = torch.fft.irfft(spectrum, self.grid.circle, norm="forward")[..., :delays]
        return (self._weights.T @ by_delay).clamp(min=0)

    @cached_property
    def _beams(self) -> Tensor:
        """b, [n, Q, J], on the fewest angles."""
        panels = self.symbols.detach().unflatten(1, (-1, len(self.grid.steering)))
        return panels @ self.grid.fewest_angles[0]

    @cached_property
    def _table(self) -> list[tuple[slice, Tensor, Tensor]]:
        """For each run of lags: the pairs' places in the matrix, and their products of b."""
        index, beams = self.subcarriers, self._beams
        size, angles = len(index), beams.shape[2]
        require_memory(
            f"the covariance table of {size} pilots and {angles} angles",
            0.6 * size**2 * angles * beams.itemsize,
        )
        later, earlier = torch.tril_indices(size, size, device=index.device)
        lag, order = (index[later] - index[earlier]).int().sort(stable=True)
        counts = torch.bincount(lag)
        starts = counts.cumsum(0) - counts
        later, earlier, conjugate = later[order], earlier[order], beams.conj().resolve_conj()
        step = -(-(len(counts) - 1) // _LAG_RUNS) or 1
        table = []
        for low in (0, *range(1, len(counts), step)):
            lags = slice(low, min(low + step, len(counts)) if low else 1)
            rank = torch.arange(int(counts[lags].max()), device=index.device)
            valid = (rank < counts[lags, None]).flatten()
            pair = (starts[lags, None] + rank).flatten() * valid
            p, q = later[pair], earlier[pair]
            products = beams.new_zeros(len(pair), angles)
            parts = (x.split(_WORK_ENTRIES // angles + 1) for x in (products, p, q))
            for target, rows, columns in zip(*parts, strict=True):
                for left, right in zip(beams.unbind(1), conjugate.unbind(1), strict=True):
                    target.addcmul_(left.index_select(0, rows), right.index_select(0, columns))
            products[~valid] = 0
            places = torch.where(valid, q * size + p, size * size)
            if len(rank):
                table.append((lags, places, products.view(-1, len(rank), angles)))
        return table
