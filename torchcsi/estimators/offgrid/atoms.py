"""Products with Φ, the matrix with one row per pilot and one column φ_a per atom.

Φ is never formed. Pilot p on subcarrier k_p sees the atom at angle a and delay step d as

    Φ[p, (a, d)] = b[p, a]·exp(-j2π·k_p·d / num_delays),

where b[p, a] is the product of the pilot's symbols with the angle's steering vector. Products with
Φ and Φᴴ are therefore FFTs, and so is most of the covariance (see `Atoms.covariance`).
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import require_memory
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.tensors import abs2

# An angle that the pilots hardly reach is credited with this share of the mean energy. With less,
# its power would inflate.
_LEAST_ENERGY = 0.05

# These two affect only the speed.
_LAG_GROUPS = 16  # of the table of pilot pairs; more groups need less padding and more calls
_WORK_ENTRIES = 2**18  # of that table, built at once so that they stay in the cache


class _PilotPairs(NamedTuple):
    """The pairs of pilots p ≥ q whose lag k_p - k_q is in a range, padded to equal counts per lag.

    Attributes:
        lags: that range.
        places: [lags·pairs], each pair's place in a flattened column-major n×n matrix. Padding
            has the place n², just past the end.
        products: [lags, pairs, J], b[p]·b[q]* summed over the polarisations, at the J angles of
            `grid.FewestAngles`. It is zero for padding.
    """

    lags: slice
    places: Tensor
    products: Tensor


class Atoms:
    """The atoms of a `grid` as n pilots see them.

    Args:
        subcarriers: [n]; they may repeat. `covariance` and `quadratic_forms` need them ascending.
        symbols: [n, M].

    Attributes:
        energy: [A, 1], ‖φ_a‖² summed over the polarisations. It is the same at all delays.
        lit: [A], whether the pilots give an angle over half the mean energy.
    """

    def __init__(self, grid: Grid, subcarriers: Tensor, symbols: Tensor) -> None:
        self.grid = grid
        self.subcarriers = subcarriers
        self.symbols = symbols
        self.num_pilots = len(subcarriers)
        self._symbols_by_port = symbols.T.contiguous()

        energy = grid.energy_by_angle(symbols)
        mean_energy = float(energy.detach().mean())
        self.energy = energy.clamp(min=_LEAST_ENERGY * mean_energy)[:, None]
        self.lit = energy > mean_energy / 2

    def sample(self, response: Tensor) -> Tensor:
        """What the pilots receive of a response: [..., M, N] to [..., n]."""
        at_pilots = response.gather(-1, self.subcarriers.expand(*response.shape[:-1], -1))
        return (at_pilots * self._symbols_by_port).sum(-2)

    def spread(self, values: Tensor) -> Tensor:
        """The adjoint of `sample`: [..., n] to [..., M, N]."""
        terms = values[..., None, :] * self._symbols_by_port.conj()
        band = values.new_zeros(*terms.shape[:-1], self.grid.num_subcarriers)
        return band.scatter_add_(-1, self.subcarriers.expand_as(terms), terms)

    def receive(self, gains: Tensor) -> Tensor:
        """Φ·gains: [..., Q, A, D] to [..., n]."""
        return self.sample(self.grid.to_band(gains))

    def correlate(self, values: Tensor, num_delays: int) -> Tensor:
        """Φᴴ·values, the matched filter: [..., n] to [..., Q, A, D]."""
        return self.grid.to_atoms(self.spread(values), num_delays)

    @torch.no_grad()
    def covariance(self, power: Tensor) -> Tensor:
        """The lower triangle [B, n, n] of Φ·diag(γ)·Φᴴ, for powers γ [B, A, D].

        Its entry for pilots p and q is Σ_a b[p, a]·b[q, a]*·Γ[a, k_p - k_q], where Γ is the DFT of
        γ over the delays. The products of b depend on the pilots alone, so they are tabulated once,
        by lag. A batch of covariances is then one matrix product per group of lags.
        """
        size = self.num_pilots
        spectrum = torch.fft.rfft(self.grid.fewest_angles.weights @ power, self.grid.num_delays)
        flat = spectrum.new_zeros(len(power), size * size + 1)  # the last entry takes the padding
        for pairs in self._pairs:
            by_lag = spectrum[..., pairs.lags].permute(2, 1, 0).contiguous()
            entries = torch.bmm(pairs.products, by_lag)
            flat.index_copy_(1, pairs.places, entries.flatten(0, 1).T)
        # Column-major, which is the order that LAPACK works in.
        return flat[:, :-1].unflatten(1, (size, size)).mT

    @torch.no_grad()
    def quadratic_forms(self, matrix: Tensor, num_delays: int) -> Tensor:
        """φ_aᴴ·matrix·φ_a [B, A, D], summed over the polarisations, for a Hermitian [B, n, n].

        This is the adjoint of `covariance`, and takes its steps in reverse.
        """
        weights = self.grid.fewest_angles.weights
        flat = matrix.mT.flatten(1)
        spectrum = matrix.new_zeros(len(matrix), len(weights), self.grid.num_subcarriers + 1)
        for pairs in self._pairs:
            places = pairs.places.clamp(max=flat.shape[1] - 1)
            entries = flat.index_select(1, places).T.conj().resolve_conj()
            entries = entries.unflatten(0, pairs.products.shape[:2]).contiguous()
            by_lag = torch.bmm(entries.mT, pairs.products)
            spectrum[..., pairs.lags] = by_lag.permute(1, 2, 0).conj()

        # The inverse FFT adds the upper triangle at every lag but zero. There it is added here,
        # without counting the diagonal twice.
        diagonal = matrix.diagonal(dim1=1, dim2=2).real @ abs2(self._angle_responses).sum(1)
        spectrum[..., 0] = 2 * spectrum[..., 0].real - diagonal
        by_delay = torch.fft.irfft(spectrum, self.grid.num_delays, norm="forward")
        return (weights.T @ by_delay[..., :num_delays]).clamp(min=0)

    @cached_property
    def _angle_responses(self) -> Tensor:
        """b [n, Q, J], on the grid's fewest angles."""
        by_polarisation = self.symbols.detach().unflatten(1, (-1, self.grid.num_elements))
        return by_polarisation @ self.grid.fewest_angles.steering

    @cached_property
    def _pairs(self) -> list[_PilotPairs]:
        """All pairs of pilots in the lower triangle, in groups of lags."""
        size = self.num_pilots
        num_angles = self._angle_responses.shape[2]
        device = self.subcarriers.device
        # The table holds half of the n² pairs, and the factor 0.6 leaves room for its padding.
        require_memory(
            f"the covariance table of {size} pilots and {num_angles} angles",
            0.6 * size**2 * num_angles * self._angle_responses.itemsize,
        )
        rows, columns = torch.tril_indices(size, size, device=device)
        lags, by_lag = (self.subcarriers[rows] - self.subcarriers[columns]).int().sort(stable=True)
        rows = rows[by_lag]
        columns = columns[by_lag]
        pairs_per_lag = torch.bincount(lags)
        first_pair = pairs_per_lag.cumsum(0) - pairs_per_lag

        table = []
        for group in _lag_groups(len(pairs_per_lag)):
            width = int(pairs_per_lag[group].max())
            if width == 0:
                continue
            place_in_lag = torch.arange(width, device=device)
            is_pair = (place_in_lag < pairs_per_lag[group, None]).flatten()
            pair = (first_pair[group, None] + place_in_lag).flatten() * is_pair
            products = self._products(rows[pair], columns[pair])
            products[~is_pair] = 0
            places = torch.where(is_pair, columns[pair] * size + rows[pair], size * size)
            table.append(_PilotPairs(group, places, products.view(-1, width, num_angles)))
        return table

    def _products(self, rows: Tensor, columns: Tensor) -> Tensor:
        """b[rows]·b[columns]* summed over the polarisations, [pairs, J]."""
        responses = self._angle_responses
        conjugates = responses.conj().resolve_conj()
        _, polarisations, num_angles = responses.shape
        products = responses.new_zeros(len(rows), num_angles)
        chunk = _WORK_ENTRIES // num_angles + 1
        for start in range(0, len(rows), chunk):
            part = slice(start, start + chunk)
            for polarisation in range(polarisations):
                left = responses[:, polarisation].index_select(0, rows[part])
                right = conjugates[:, polarisation].index_select(0, columns[part])
                products[part].addcmul_(left, right)
        return products


def _lag_groups(num_lags: int) -> list[slice]:
    """Ranges of lags with similar numbers of pairs. Lag zero has far more, so it is alone."""
    size = max(1, math.ceil((num_lags - 1) / _LAG_GROUPS))
    others = [slice(low, min(low + size, num_lags)) for low in range(1, num_lags, size)]
    return [slice(0, 1), *others]
