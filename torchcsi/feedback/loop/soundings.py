"""What the station gathers from a user's soundings: where its waves lie, and how fast they turn."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.uplink import sounding_noise, wave_powers
from torchcsi.feedback.loop.modes import Dopplers
from torchcsi.feedback.loop.space import Space
from torchcsi.tensors import abs2, energy, rows_where

_LAGS = 8  # slots over which soundings are compared
_FORGETTING = 0.97  # the weight of a sounding against the next
_STRONGEST = 48  # beams and taps that are compared
_MEASURED = 512  # waves whose own Doppler is measured
_AUDIBLE = 40.0  # times the noise in one wave; with less, the loop does better without an uplink
_FADING = 6.0  # times its mean power, which a wave seldom reaches
_OTHER_RAYS = 0.25  # share of a sounding in waves beyond that, from which the rays have changed


class Soundings(NamedTuple):
    """Of B users, each sounding scaled to unit power.

    Attributes:
        received: [B], how many since the user's rays last changed.
        periodogram: [B, A, D], a weighted sum; `noise` [B] is the same sum of the noise's.
        recent: [B, lags, Q, C], the last slots' beams and taps, newest first; zeros if not sounded.
        recent_noise: [B, lags].
        correlation: [B, lags], weighted sums of its magnitude; `weight` is the weights' sum.
    """

    received: Tensor
    periodogram: Tensor
    noise: Tensor
    recent: Tensor
    recent_noise: Tensor
    correlation: Tensor
    weight: Tensor

    @classmethod
    def none(cls, users: int, space: Space) -> "Soundings":
        recent = torch.zeros(
            users,
            _LAGS + 1,
            space.array.polarisations,
            space.shape[0] * space.shape[1],
            dtype=torch.complex64,
        )
        periodogram, lags = (
            space.in_waves(recent[:, 0]),
            torch.zeros(users, _LAGS, dtype=torch.float32),
        )
        count = torch.zeros(users, dtype=torch.long)
        return cls(
            count, periodogram, count.float(), recent, abs2(recent[:, :, 0, 0]), lags, lags.clone()
        )

    def a_slot_later(self) -> "Soundings":
        recent = torch.cat([0 * self.recent[:, :1], self.recent[:, :-1]], 1)
        return self._replace(recent=recent, recent_noise=self.recent_noise.roll(1, 1))

    def added(
        self, uplink: Tensor, subcarriers: Tensor, geometry: tuple[Tensor, Tensor], space: Space
    ) -> tuple["Soundings", Tensor, Tensor]:
        """With this slot's `uplink` [B, M, tones]; whose rays [B] changed, and who [B] is audible.

        `geometry` has the waves' steering and ramps on the uplink.
        """
        uplink = uplink / abs2(uplink).mean((1, 2), keepdim=True).sqrt()
        (steering, ramps), noise = geometry, sounding_noise(uplink, subcarriers, space.size)[0]
        by_delay = uplink @ ramps.conj()
        periodogram = abs2(steering.mH @ by_delay.unflatten(1, (-1, len(steering)))).mean(1)
        excess = (periodogram - 4 * noise[:, None, None]).clamp(min=0)
        usual = (
            self.periodogram * (1 - _FORGETTING) / (1 - _FORGETTING**self.received)[:, None, None]
        )
        strange = (excess * (periodogram > _FADING * usual)).sum((1, 2))
        changed = strange > _OTHER_RAYS * excess.sum((1, 2))
        kept = _FORGETTING * ~changed

        whole_taps = by_delay[..., :: by_delay.shape[2] // len(space.taps)]
        newest = (space.beams.mH @ whole_taps.unflatten(1, (-1, len(space.beams)))).flatten(2)
        recent = torch.cat([newest[:, None], self.recent[:, 1:] * ~changed[:, None, None, None]], 1)
        recent_noise = torch.cat([noise[:, None], self.recent_noise[:, 1:]], 1)
        places = abs2(recent).sum((1, 2)).topk(min(_STRONGEST, newest.shape[2])).indices
        strong = recent.take_along_dim(places[:, None, None], 3).flatten(2)
        signal = (energy(strong) - strong.shape[2] * recent_noise).clamp(min=0)
        scale = (signal[:, 1:] * signal[:, :1]).sqrt()
        # The magnitude leaves out the turn that all paths share, which the reference removes too.
        correlation = torch.linalg.vecdot(strong[:, 1:], strong[:, :1]).abs() / scale.clamp(
            min=1e-9
        )
        found = Soundings(
            self.received * ~changed + 1,
            kept[:, None, None] * self.periodogram + periodogram,
            kept * self.noise + noise,
            recent,
            recent_noise,
            kept[:, None] * self.correlation + correlation * (scale > 0),
            kept[:, None] * self.weight + (scale > 0),
        )
        # Only a first sounding must prove itself, since gaps would hide the Doppler.
        audible = (found.received > 1) | (periodogram.amax((1, 2)) > _AUDIBLE * noise)
        return found, changed, audible

    def doppler(self) -> Tensor:
        """[B], on the uplink in radians a slot: that for which |J0| fits the correlations best."""
        tries, lags = torch.logspace(-2, 0.38, 96, dtype=torch.float32), torch.arange(1, _LAGS + 1)
        model = torch.special.bessel_j0(tries[:, None] * lags).abs()
        found = self.correlation / self.weight.clamp(min=1e-9)
        # Beyond its main lobe, a few paths do not follow J0.
        counts = (found > 0.7) | (self.weight == 0)
        counts = torch.cat([torch.ones_like(counts[:, :1]), counts[:, :-1]], 1).cumprod(1)
        weights = self.weight * counts / lags**2
        return tries[((found[:, None] - model).square() * weights[:, None]).sum(2).argmin(1)]

    def of_waves(
        self, powers: Tensor, geometry: tuple[Tensor, Tensor], carrier_ratio: float, space: Space
    ) -> list[Dopplers | None]:
        """Of each user's strongest `powers` [B, A, D], if twice it sounded in two slots running."""
        found: list[Dopplers | None] = []
        for power, recent, noise in zip(powers, self.recent, self.recent_noise, strict=True):
            sounded = recent.flatten(1).any(1)
            if len(slots := rows_where(sounded[:-1] & sounded[1:])) < 2:
                found.append(None)
                continue
            places = power.flatten().topk(min(_MEASURED, power.numel())).indices
            gains = recent @ space.wave_coefficients(places, geometry).mH
            pairs = torch.stack([gains[slots], gains[slots + 1]], 1)
            found.append(Dopplers.of(places, pairs, noise[slots].mean(), carrier_ratio))
        return found

    def powers(self, geometry: tuple[Tensor, Tensor]) -> Tensor:
        """Of the waves, [B, A, D]."""
        return wave_powers(self.periodogram, self.noise, *geometry)
