"""What the gNB gathers from a UE's soundings: where its waves lie, and how fast they turn.

The uplink has the downlink's angles and delays but other phases, so it gives only statistics.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.estimators.offgrid.grid import FINE
from torchcsi.estimators.uplink import (
    checked_sounding,
    sounding_noise,
    sounding_period,
    wave_powers,
)
from torchcsi.feedback.loop.modes import PathDopplers, pulse_pair
from torchcsi.feedback.loop.space import BeamDelaySpace, PlaneWaves
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2, energy, rows_where

_LAGS = 8  # slots over which soundings are compared
_COMPARED_COEFFICIENTS = 48  # the strongest beams and taps, which give the Doppler spread
_PATH_OVER_NOISE = 4  # of those, the ones with less power over the noise are left out
_MEASURED_WAVES = 512  # the strongest waves, which each get a Doppler shift


class SoundingComb(NamedTuple):
    """Where the UEs sound.

    Attributes:
        subcarriers: [tones], at the downlink's spacing.
        carrier_ratio: the uplink's carrier frequency over the downlink's.
        waves: the plane waves on those tones.
    """

    subcarriers: Tensor
    carrier_ratio: float
    waves: PlaneWaves


class SoundingReader:
    """Checks soundings, and keeps their comb for as long as it stays the same."""

    def __init__(self, space: BeamDelaySpace) -> None:
        self._space = space
        self._comb: SoundingComb | None = None

    def read(
        self, uplink: Tensor, subcarriers: Tensor, carrier_ratio: float
    ) -> tuple[Tensor, SoundingComb]:
        """The `uplink` [B, M, tones] at a safe scale, and its comb."""
        space = self._space
        uplink, subcarriers = checked_sounding(
            uplink, subcarriers, carrier_ratio, space.array.num_ports, space.num_subcarriers
        )
        return uplink, self.comb(subcarriers, carrier_ratio)

    def comb(self, subcarriers: Tensor, carrier_ratio: float) -> SoundingComb:
        """The comb of the `subcarriers` [tones]."""
        space = self._space
        known = self._comb
        if (
            known is not None
            and known.carrier_ratio == carrier_ratio
            and torch.equal(known.subcarriers, subcarriers)
        ):
            return known
        require(
            sounding_period(subcarriers, space.num_subcarriers) >= len(space.taps),
            f"the uplink's tones are too far apart to tell {len(space.taps)} taps apart; "
            "sound on a denser comb",
        )
        waves = space.plane_waves(subcarriers, carrier_ratio)
        self._comb = SoundingComb(subcarriers.clone(), carrier_ratio, waves)
        return self._comb


class Sounding(NamedTuple):
    """One slot's sounding of B UEs, each scaled to unit power.

    Attributes:
        periodogram: [B, A, D], the power along each plane wave.
        coefficients: [B, Q, C], in beams and taps.
        noise: [B], the noise's variance in either.
    """

    periodogram: Tensor
    coefficients: Tensor
    noise: Tensor

    @classmethod
    def of(cls, uplink: Tensor, comb: SoundingComb, space: BeamDelaySpace) -> "Sounding":
        """From the `uplink` [B, M, tones] of UEs that did sound."""
        uplink = uplink / abs2(uplink).mean((1, 2), keepdim=True).sqrt()
        noise = sounding_noise(uplink, comb.subcarriers, space.num_subcarriers)[0]
        by_delay = space.by_polarisation(uplink @ comb.waves.ramps.conj(), 1)
        periodogram = abs2(comb.waves.steering.mH @ by_delay).mean(1)
        coefficients = (space.beams.mH @ by_delay[..., ::FINE]).flatten(2)
        return cls(periodogram, coefficients, noise)


class Soundings(NamedTuple):
    """The statistics of B UEs' soundings. Sums forget exponentially.

    Attributes:
        received: [B], the number of soundings since the UE's rays last changed.
        periodogram: [B, A, D], the sum of the periodograms.
        noise: [B], the sum of the noise's variances.
        recent: [B, lags + 1, Q, C], the last slots' coefficients, newest first. A slot without a
            sounding has zeros.
        recent_noise: [B, lags + 1], their noise's variance.
        correlation: [B, lags], the sum of the correlation's magnitudes at lags 1, 2 and so on.
        weight: [B, lags], the sum of their weights.
    """

    received: Tensor
    periodogram: Tensor
    noise: Tensor
    recent: Tensor
    recent_noise: Tensor
    correlation: Tensor
    weight: Tensor

    @classmethod
    def none(cls, users: int, space: BeamDelaySpace) -> "Soundings":
        """Before any sounding."""

        def zeros(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.zeros(users, *shape, dtype=dtype, device=space.device)

        waves = space.downlink_waves
        coefficients = (space.array.polarisations, space.num_coefficients)
        return cls(
            received=zeros(dtype=torch.long),
            periodogram=zeros(waves.steering.shape[1], waves.ramps.shape[1]),
            noise=zeros(),
            recent=zeros(_LAGS + 1, *coefficients, dtype=torch.complex64),
            recent_noise=zeros(_LAGS + 1),
            correlation=zeros(_LAGS),
            weight=zeros(_LAGS),
        )

    @property
    def show_doppler(self) -> Tensor:
        """[B]: whether two soundings were strong enough and near enough in time to be compared."""
        return self.weight.any(1)

    def a_slot_later(self) -> "Soundings":
        """With room for the next slot's sounding."""
        empty = torch.zeros_like(self.recent[:, :1])
        recent = torch.cat([empty, self.recent[:, :-1]], 1)
        return self._replace(recent=recent, recent_noise=self.recent_noise.roll(1, 1))

    def rays_changed(self, sounding: Sounding) -> Tensor:
        """[B]: whether much of a `sounding` lies in waves that fading cannot have made so strong.

        It is false for a UE's first sounding.
        """
        forgetting = TUNING.sounding_forgetting
        total_weight = (1 - forgetting ** self.received.clamp(min=1))[:, None, None]
        usual = self.periodogram * (1 - forgetting) / total_weight
        floor = TUNING.noise_peak * sounding.noise[:, None, None]
        signal = (sounding.periodogram - floor).clamp(min=0)
        is_new = sounding.periodogram > TUNING.fading_peak * usual
        differs = (signal * is_new).sum((1, 2)) > TUNING.new_ray_share * signal.sum((1, 2))
        return differs & (self.received > 0)

    def added(self, sounding: Sounding, changed: Tensor) -> "Soundings":
        """With this slot's `sounding`. The UEs whose rays `changed` [B] forget all earlier ones."""
        kept = TUNING.sounding_forgetting * ~changed
        earlier = self.recent[:, 1:] * ~changed[:, None, None, None]
        recent = torch.cat([sounding.coefficients[:, None], earlier], 1)
        recent_noise = torch.cat([sounding.noise[:, None], self.recent_noise[:, 1:]], 1)

        count = min(_COMPARED_COEFFICIENTS, recent.shape[3])
        power, places = abs2(recent).sum((1, 2)).topk(count)
        has_sounding = recent.flatten(2).any(2)
        polarisations = recent.shape[2]
        noise_power = polarisations * (recent_noise * has_sounding).sum(1, keepdim=True)
        is_path = power > _PATH_OVER_NOISE * noise_power
        strongest = recent.take_along_dim(places[:, None, None], 3) * is_path[:, None, None]
        strongest = strongest.flatten(2)
        noise = polarisations * is_path.sum(1, keepdim=True) * recent_noise
        signal = energy(strongest) - noise
        # In a weak sounding, noise would pass for speed.
        signal = signal.where(signal > TUNING.doppler_snr * noise, 0)
        scale = (signal[:, 1:] * signal[:, :1]).sqrt()
        compared = scale > 0
        # The magnitude leaves out the rotation that all paths share, which the UE removes too.
        product = torch.linalg.vecdot(strongest[:, 1:], strongest[:, :1]).abs()
        correlation = product / scale.clamp(min=1e-9)
        return Soundings(
            received=self.received * ~changed + 1,
            periodogram=kept[:, None, None] * self.periodogram + sounding.periodogram,
            noise=kept * self.noise + sounding.noise,
            recent=recent,
            recent_noise=recent_noise,
            correlation=kept[:, None] * self.correlation + correlation * compared,
            weight=kept[:, None] * self.weight + compared,
        )

    def doppler_spread(self) -> Tensor:
        """The uplink's ω [B] in radians per slot: a least-squares fit of |J0(ω·lag)|."""
        device = self.weight.device
        # From 0.01 to 2.4 radians per slot, which is the first zero of J0.
        candidates = torch.logspace(-2, 0.38, 96, dtype=torch.float32, device=device)
        lags = torch.arange(1, _LAGS + 1, device=device)
        jakes = torch.special.bessel_j0(candidates[:, None] * lags).abs()
        found = self.correlation / self.weight.clamp(min=1e-9)

        # A few paths do not follow J0 beyond its main lobe, so the fit ends at the first low lag.
        is_high = (found > 0.7) | (self.weight == 0)
        follows_high = torch.cat([torch.ones_like(is_high[:, :1]), is_high[:, :-1]], 1)
        weights = self.weight * follows_high.cumprod(1) / lags**2
        misfit = ((found[:, None] - jakes).square() * weights[:, None]).sum(2)
        return candidates[misfit.argmin(1)]

    def wave_powers(self, comb: SoundingComb) -> Tensor:
        """The waves' powers [B, A, D], by a deconvolution of the periodogram."""
        noise = self.noise.clamp(min=1e-9)
        return wave_powers(self.periodogram, noise, comb.waves.steering, comb.waves.ramps)

    def path_dopplers(
        self, powers: Tensor, comb: SoundingComb, space: BeamDelaySpace
    ) -> list[PathDopplers | None]:
        """Of the waves with the greatest `powers` [B, A, D], for each UE.

        It is None unless the UE has twice sounded in two consecutive slots, above the noise.
        """
        found: list[PathDopplers | None] = []
        for user, power in enumerate(powers):
            recent = self.recent[user]
            noise = self.recent_noise[user]
            sounded = recent.flatten(1).any(1)
            slots = rows_where(sounded[:-1] & sounded[1:])
            if len(slots) < 2 or not self.show_doppler[user]:
                found.append(None)
                continue
            places = power.flatten().topk(min(_MEASURED_WAVES, power.numel())).indices
            gains = recent @ space.wave_coefficients(places, comb.waves).mH
            pairs = torch.stack([gains[slots], gains[slots + 1]], 1)
            found.append(pulse_pair(places, pairs, noise[slots].mean(), comb.carrier_ratio))
        return found
