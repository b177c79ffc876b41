"""Products with Φ, the matrix with one row per pilot and one column φ_a per atom.

Φ is never formed. Pilot p on subcarrier k_p sees the atom at angle a and delay step d as

    Φ[p, (a, d)] = b[p, a]·exp(-j2π·k_p·d / num_delays),

where b[p, a] is the product of the pilot's symbols with the angle's steering vector. Products with
Φ and Φᴴ are therefore DFTs, and so is most of the covariance (see `Atoms.covariance`).
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import require_memory
from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.tensors import abs2, phasors, rows_where

# An angle that the pilots hardly reach is credited with this share of the mean energy. With less,
# its power would inflate.
_LEAST_ENERGY = 0.05

# These affect only the speed.
_FFT_COST = 64  # per point of an FFT over all delays, in products of a plain DFT
_LAG_GROUPS = 16  # of the table of pilot pairs; more groups need less padding and more calls
_WORK_ENTRIES = 2**18  # of that table, built at once so that they stay in the cache


class _PilotPairs(NamedTuple):
    """The pairs of pilots p ≥ q at some lags k_p - k_q, padded to equal counts per lag.

    Attributes:
        lags: [lags].
        places: [lags·pairs], each pair's place in a flattened column-major n×n matrix. Padding
            has the place n², just past the end.
        products: [lags, pairs, J], b[p]·b[q]* summed over the polarisations, at the J angles of
            `grid.FewestAngles`. It is zero for padding.
    """

    lags: Tensor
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
        self._known_ramps = symbols.new_empty(0, self.num_pilots)

        energy = grid.energy_by_angle(symbols)
        mean_energy = float(energy.detach().mean())
        self.energy = energy.clamp(min=_LEAST_ENERGY * mean_energy)[:, None]
        self.lit = energy > mean_energy / 2

    @cached_property
    def num_lags(self) -> int:
        """The distances in subcarriers that two pilots may have, from zero on."""
        return int(self.subcarriers.max() - self.subcarriers.min()) + 1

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
        num_delays = gains.shape[-1]
        if self._prefers_fft(num_delays):
            return self.sample(self.grid.to_band(gains))
        at_pilots = self.grid.to_ports(gains) @ self._ramps(num_delays)
        return (at_pilots * self._symbols_by_port).sum(-2)

    def correlate(self, values: Tensor, num_delays: int) -> Tensor:
        """Φᴴ·values, the matched filter: [..., n] to [..., Q, A, D]."""
        if self._prefers_fft(num_delays):
            return self.grid.to_atoms(self.spread(values), num_delays)
        by_port = values[..., None, :] * self._symbols_by_port.conj()
        taps = by_port.flatten(0, -2) @ self._ramps(num_delays).mH
        return self.grid.to_angles(taps.view(*by_port.shape[:-1], num_delays))

    @torch.no_grad()
    def covariance(self, spectrum: Tensor) -> Tensor:
        """The lower triangle [B, n, n] of Φ·diag(γ)·Φᴴ, for γ's `Grid.lag_spectrum` Γ.

        Its entry for pilots p and q is Σ_a b[p, a]·b[q, a]*·Γ[a, k_p - k_q]. The products of b
        depend on the pilots alone, so they are tabulated once, by lag. A batch of covariances is
        then one matrix product per group of lags.
        """
        size = self.num_pilots
        num_users = spectrum.shape[2]
        flat = spectrum.new_zeros(num_users, size * size + 1)  # the last entry takes the padding
        for pairs in self._pairs:
            entries = torch.bmm(pairs.products, spectrum.index_select(0, pairs.lags))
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
        by_lag = matrix.new_zeros(self.grid.num_subcarriers + 1, len(matrix), len(weights))
        for pairs in self._pairs:
            places = pairs.places.clamp(max=flat.shape[1] - 1)
            entries = flat.index_select(1, places).T.conj().resolve_conj()
            entries = entries.unflatten(0, pairs.products.shape[:2]).contiguous()
            by_lag.index_copy_(0, pairs.lags, torch.bmm(entries.mT, pairs.products))
        spectrum = by_lag.permute(1, 2, 0).conj().resolve_conj().contiguous()

        # The inverse FFT adds the upper triangle at every lag but zero. There it is added here,
        # without counting the diagonal twice.
        diagonal = matrix.diagonal(dim1=1, dim2=2).real @ abs2(self._angle_responses).sum(1)
        spectrum[..., 0] = 2 * spectrum[..., 0].real - diagonal
        by_delay = torch.fft.irfft(spectrum, self.grid.num_delays, norm="forward")
        return (weights.T @ by_delay[..., :num_delays]).clamp(min=0)

    def _prefers_fft(self, num_delays: int) -> bool:
        """Whether an FFT over the whole band is quicker than a DFT from D delays to the pilots."""
        return self.num_pilots * num_delays > _FFT_COST * self.grid.num_delays

    def _ramps(self, num_delays: int) -> Tensor:
        """That DFT's matrix [D, n], exp(-j2π·k_p·d / num_delays)."""
        if len(self._known_ramps) < num_delays:
            size = self.grid.num_delays
            steps = torch.arange(size, device=self.subcarriers.device)
            circle = phasors(steps.double() / size, self.symbols.dtype)
            self._known_ramps = circle[steps[:num_delays, None] * self.subcarriers % size]
        return self._known_ramps[:num_delays]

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
        for group in _lag_groups(pairs_per_lag):
            width = int(pairs_per_lag[group].max())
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


def _lag_groups(pairs_per_lag: Tensor) -> list[Tensor]:
    """The lags that occur, in groups with similar numbers of pairs.

    Lag zero has far more pairs than any other, so it is alone.
    """
    lags = rows_where(pairs_per_lag > 0)
    others = lags[1:][pairs_per_lag[lags[1:]].argsort(stable=True)]
    return [group for group in (lags[:1], *others.chunk(_LAG_GROUPS)) if len(group)]
