"""The station's coordinates for a channel: DFT beams and a window of taps, on each polarisation."""

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.estimators.offgrid.grid import FINE
from torchcsi.estimators.uplink import WaveGrid
from torchcsi.tensors import abs2, complex_normal, seeded

# Of a polarisation, with their full covariance. More help only fast users, and cost time.
EIGENVECTORS = 48

_EARLY = 8  # taps before delay 0
_BAND_SHARE = 0.1  # of the taps after it; UMa's users reach about 9%


class Space:
    """Coefficients are [..., Q polarisations, C], with C = beams·taps, and sum to a unit power."""

    def __init__(self, array: AntennaArray, size: int) -> None:
        self.array, self.size = array, size
        early = min(_EARLY, size // 8)
        self.taps = torch.arange(-early, min(max(16, round(_BAND_SHARE * size)), size - early))
        band = WaveGrid(array, size, self.taps, 1)
        self.beams, self._ramps = band.steering(1.0), band.ramps(torch.arange(size))
        fine = self.taps[0] + torch.arange(FINE * len(self.taps)) / FINE
        self.waves = WaveGrid(array, size, fine, FINE)
        self._wave_beams = self.beams.mH @ self.waves.steering(1.0)
        self._wave_taps = self._ramps.mH @ self.waves.ramps(torch.arange(size))
        self.shape = (len(self.beams), len(self.taps))
        self.eigenvectors = min(EIGENVECTORS, self.shape[0] * self.shape[1])
        self._gain = (array.num_ports * size) ** 0.5  # so that the mean |H|² is that power

    def response(self, coefficients: Tensor, subcarriers: Tensor | slice = slice(None)) -> Tensor:
        """[..., M, n] on `subcarriers` [n], or on those [V, n] of each of [..., V, Q, C]."""
        ports = (self.beams @ coefficients.unflatten(-1, self.shape)).flatten(-3, -2)
        return ports @ (self._gain * self._ramps[subcarriers]).mT

    def coefficients(self, response: Tensor) -> Tensor:
        """Those nearest to a response [..., M, N]."""
        taps = (response @ self._ramps.conj() / self._gain).unflatten(-2, (-1, len(self.beams)))
        return (self.beams.mH @ taps).flatten(-2)

    def functionals(self, symbols: Tensor, subcarriers: Tensor) -> Tensor:
        """What a sum of pilots takes of each coefficient: [..., n, M] on [·, n] to [..., Q, C]."""
        beams = (symbols.unflatten(-1, (-1, len(self.beams))) @ self.beams).flatten(-2)
        taken = beams.mT @ (self._gain * self._ramps[subcarriers])
        return taken.unflatten(-2, (-1, len(self.beams))).flatten(-2)

    def in_waves(self, coefficients: Tensor) -> Tensor:
        """The periodogram [B, A, D] of [B, Q, C]."""
        return abs2(
            self._wave_beams.mH @ (coefficients.unflatten(-1, self.shape) @ self._wave_taps.conj())
        ).mean(1)

    def wave_coefficients(
        self, places: Tensor, geometry: tuple[Tensor, Tensor] | None = None
    ) -> Tensor:
        """[W, C], of the waves at `places` [W] in [A, D]; with its `geometry`, on the uplink."""
        beams, taps = self._wave_beams, self._wave_taps
        if geometry is not None:
            steering, ramps = geometry
            whole_taps = torch.linalg.pinv(ramps[:, ::FINE], rtol=1e-2)
            beams, taps = self.beams.mH @ steering, whole_taps @ ramps
        angle, delay = torch.unravel_index(places, (beams.shape[1], taps.shape[1]))
        return (beams.T[angle, :, None] * taps.T[delay, None]).flatten(1)

    def variances(self, powers: Tensor) -> Tensor:
        """The coefficients' [B, C], for waves with `powers` [B, A, D]."""
        return (abs2(self._wave_beams) @ powers @ abs2(self._wave_taps).T).flatten(1)

    def eigenbasis(self, powers: Tensor) -> tuple[Tensor, Tensor]:
        """The leading eigenvalues [K] and eigenvectors [K, C] of waves with `powers` [A, D].

        They are found by subspace iteration, since the covariance itself is large.
        """
        beams, taps = self._wave_beams, self._wave_taps
        by_delay = (beams * powers.T[:, None]) @ beams.mH

        def times_covariance(vectors: Tensor) -> Tensor:
            waves = (vectors.unflatten(1, self.shape) @ taps.conj()).permute(2, 1, 0)
            return ((by_delay @ waves).permute(2, 1, 0) @ taps.T).flatten(1)

        count = min(self.eigenvectors * 5 // 4, self.shape[0] * self.shape[1])
        vectors = complex_normal((count, self.shape[0] * self.shape[1]), seeded(0))
        vectors = vectors * self.variances(powers[None]).sqrt()
        for _ in range(2):
            vectors = torch.linalg.qr(times_covariance(vectors).T).Q.T
        values, turns = torch.linalg.eigh(vectors.conj() @ times_covariance(vectors).T)
        kept = slice(-self.eigenvectors, None)
        return values[kept].flip(0).clamp(min=1e-9), turns[:, kept].flip(1).T @ vectors
