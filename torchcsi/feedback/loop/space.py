"""The gNB's coordinates for a channel: DFT beams and a window of taps, on each polarisation.

    H[q, m, k] = √(M·N) · Σ_b Σ_l beams[m, b] · x[q, b, l] · ramps[k, l]

Here m is an element of polarisation q, k a subcarrier, b a beam and l a tap. Beams and ramps are
orthonormal, so the coefficients x have unit energy where the response H has unit mean power.

Priors are stated on a grid of plane waves that is three times as fine in angle and in delay.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.estimators.offgrid.grid import FINE
from torchcsi.estimators.uplink import WaveGrid
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2, complex_normal, seeded

_EARLY_TAPS = 8  # before delay 0, into which a path between two taps leaks
_LATE_TAPS_SHARE = 0.1  # of N, after delay 0; UMa's delays reach about 9%
_SUBSPACE_ITERATIONS = 2


class PlaneWaves(NamedTuple):
    """The grid's plane waves as one link sees them. Each column has unit norm.

    Attributes:
        steering: [elements, A angles].
        ramps: [subcarriers, D delays].
    """

    steering: Tensor
    ramps: Tensor


class Eigenbasis(NamedTuple):
    """The leading eigenvalues [K] and eigenvectors [K, C] of a covariance, strongest first."""

    values: Tensor
    vectors: Tensor


class BeamDelaySpace:
    """Converts between responses, coefficients [..., Q, C] and plane waves [..., A, D].

    Attributes:
        taps: [L], the window's delays in samples.
        beams: [elements, beams].
        shape: the numbers of beams and of taps, whose product is C.
        num_eigenvectors: K.
    """

    def __init__(
        self, array: AntennaArray, num_subcarriers: int, device: torch.device | str = "cpu"
    ) -> None:
        self.array = array
        self.num_subcarriers = num_subcarriers
        self.device = torch.device(device)
        early = min(_EARLY_TAPS, num_subcarriers // 8)
        late = max(16, round(_LATE_TAPS_SHARE * num_subcarriers))
        late = min(late, num_subcarriers - early)
        self.taps = torch.arange(-early, late, device=device)
        self.num_causal_taps = late

        band = torch.arange(num_subcarriers, device=device)
        coarse_grid = WaveGrid(array, num_subcarriers, self.taps, 1)
        self.beams = coarse_grid.steering(1.0)
        self._ramps = coarse_grid.ramps(band)
        self._gain = (array.num_ports * num_subcarriers) ** 0.5
        self.shape = (len(self.beams), len(self.taps))
        self.num_coefficients = len(self.beams) * len(self.taps)
        self.num_eigenvectors = min(TUNING.eigenvectors, self.num_coefficients)

        fine_delays = torch.arange(FINE * len(self.taps), device=device) / FINE - early
        self._fine_grid = WaveGrid(array, num_subcarriers, fine_delays, FINE)
        self.downlink_waves = self.plane_waves(band, 1.0)
        self._wave_beams = self.beams.mH @ self.downlink_waves.steering
        self._wave_taps = self._ramps.mH @ self.downlink_waves.ramps

    def plane_waves(self, subcarriers: Tensor, carrier_ratio: float) -> PlaneWaves:
        """The waves on `subcarriers` [n], at `carrier_ratio` times the downlink's carrier."""
        steering = self._fine_grid.steering(carrier_ratio)
        return PlaneWaves(steering, self._fine_grid.ramps(subcarriers))

    def by_polarisation(self, values: Tensor, axis: int) -> Tensor:
        """`values` with its `axis` of M ports split into [Q, elements]."""
        return values.unflatten(axis, (-1, len(self.beams)))

    def response(self, coefficients: Tensor, subcarriers: Tensor | slice = slice(None)) -> Tensor:
        """The response [..., M, n] of `coefficients` [..., Q, C] on `subcarriers` [n].

        Coefficients [..., V, Q, C] may each have their own subcarriers [V, n].
        """
        by_element = self.beams @ coefficients.unflatten(-1, self.shape)
        by_port = by_element.flatten(-3, -2)
        return by_port @ (self._gain * self._ramps[subcarriers]).mT

    def measurement_rows(self, symbols: Tensor, subcarriers: Tensor) -> Tensor:
        """The row f [..., Q, C] for which n received pilots sum to Σ f·x.

        Args:
            symbols: [..., n, M], the pilots.
            subcarriers: [..., n], where they lie.
        """
        by_beam = (self.by_polarisation(symbols, -1) @ self.beams).flatten(-2)
        by_tap = by_beam.mT @ (self._gain * self._ramps[subcarriers])
        return self.by_polarisation(by_tap, -2).flatten(-2)

    def periodogram(self, coefficients: Tensor) -> Tensor:
        """The power [B, A, D] that `coefficients` [B, Q, C] show along each plane wave."""
        by_delay = coefficients.unflatten(-1, self.shape) @ self._wave_taps.conj()
        return abs2(self._wave_beams.mH @ by_delay).mean(1)

    def wave_coefficients(self, places: Tensor, uplink: PlaneWaves | None = None) -> Tensor:
        """The coefficients [W, C] of the waves at `places` [W] on the flattened grid.

        They are the downlink's, or those that a sounding has if `uplink` is given.
        """
        beams = self._wave_beams
        taps = self._wave_taps
        if uplink is not None:
            beams = self.beams.mH @ uplink.steering
            whole_taps = uplink.ramps[:, ::FINE]
            taps = torch.linalg.pinv(whole_taps, rtol=1e-2) @ uplink.ramps
        angle = places // taps.shape[1]
        delay = places % taps.shape[1]
        return (beams.T[angle, :, None] * taps.T[delay, None]).flatten(1)

    def variances(self, powers: Tensor) -> Tensor:
        """The coefficients' variances [B, C], for independent waves with `powers` [B, A, D]."""
        return (abs2(self._wave_beams) @ powers @ abs2(self._wave_taps).T).flatten(1)

    def eigenbasis(self, powers: Tensor, others: Tensor | None = None) -> Eigenbasis:
        """Of the covariance Σ γ·w·wᴴ of independent waves w with `powers` γ [A, D].

        Each of the vectors `others` [J, C] adds its own outer product to that covariance.

        The covariance is too large to form, so this is randomised subspace iteration with a
        Rayleigh-Ritz step at the end. The random start is the same in every call.
        """
        beams = self._wave_beams
        taps = self._wave_taps
        beam_covariances = (beams * powers.T[:, None]) @ beams.mH  # [D, beams, beams]

        def times_covariance(vectors: Tensor) -> Tensor:
            by_delay = taps.mH @ vectors.reshape(-1, len(taps)).T
            weighted = by_delay.view(len(by_delay), len(vectors), -1) @ beam_covariances.mT
            product = (weighted.flatten(1).T @ taps.T).view(len(vectors), -1)
            if others is not None:
                product += (vectors @ others.mH) @ others
            return product

        # A quarter more vectors than are wanted make the last wanted ones converge sooner.
        count = min(self.num_eigenvectors * 5 // 4, self.num_coefficients)
        vectors = complex_normal((count, self.num_coefficients), seeded(0)).to(self.device)
        vectors = vectors * self.variances(powers[None]).sqrt()
        for _ in range(_SUBSPACE_ITERATIONS):
            vectors = torch.linalg.qr(times_covariance(vectors).T).Q.T
        values, rotation = torch.linalg.eigh(vectors.conj() @ times_covariance(vectors).T)
        values = values[-self.num_eigenvectors :].flip(0)
        rotation = rotation[:, -self.num_eigenvectors :].flip(1)
        return Eigenbasis(values.clamp(min=1e-9), rotation.T @ vectors)
