"""What the tracker remembers between slots, and how it pools what it learns."""

from typing import NamedTuple

import torch
from torch import Tensor

MEMORY = 0.95  # weight that a learned noise variance or drift keeps from one slot to the next
COUNT_MEMORY = 0.995  # the same for births and deaths, which are rarer and need 200 slots
FIRST_DRIFT = 0.02  # 1 - ρ² until it is measured; too large is safer than too small


class Learned(NamedTuple):
    """A running estimate [B] and its precision (inverse variance) [B]."""

    value: Tensor
    precision: Tensor

    def pooled(self, new: "Learned") -> "Learned":
        """The precision-weighted mean; the past gives way when the two plainly disagree."""
        gap = (new.value - self.value).square() * self.precision
        gap = gap * (new.precision / (self.precision + new.precision).clamp(min=1e-30))
        past = MEMORY * self.precision * (gap < 25)
        total = past + new.precision
        share = new.precision / total.clamp(min=1e-30)
        return Learned(torch.lerp(self.value, new.value, share), total)


class TrackerState(NamedTuple):
    """The tracker's belief about B users. Amplitudes are in units of `scale`.

    Attributes:
        scale: [B], the peak of the last slot received; zero before the first.
        beams: [B, M antennas, M beams], the basis of `mean` and `variance`.
        mean: [B, L taps, M beams], each tap's amplitudes, kept also while it is off.
        variance: [B, L, M], their error variances.
        power: [B, L], each tap's power on one antenna; zero if it has never been seen.
        active: [B, L], boolean.
        log_noise: the logarithm of the noise variance.
        drift: 1 - ρ².
        transitions: [B, 4], discounted counts of deaths, active taps, births and idle taps.
    """

    scale: Tensor
    beams: Tensor
    mean: Tensor
    variance: Tensor
    power: Tensor
    active: Tensor
    log_noise: Learned
    drift: Learned
    transitions: Tensor

    @classmethod
    def cold(cls, batch_size: int, num_taps: int, beams: Tensor) -> "TrackerState":
        """Nothing known, in the basis `beams` [M antennas, M beams]."""
        mean = beams.new_zeros(batch_size, num_taps, len(beams))
        variance = torch.zeros_like(mean.real, memory_format=torch.contiguous_format)
        power, zero = variance.sum(2), variance.new_zeros(batch_size)
        noise, drift = Learned(zero, zero), Learned(zero + FIRST_DRIFT, zero)
        beams, counts = beams.expand(batch_size, -1, -1), zero.new_zeros(batch_size, 4)
        return cls(zero, beams, mean, variance, power, power > 0, noise, drift, counts)

    @property
    def noise_var(self) -> Tensor:
        """The learned noise variance of one pilot, [B], in the units of y."""
        return self.log_noise.value.exp() * self.scale.square()

    @property
    def correlation(self) -> Tensor:
        """The learned ρ, [B]."""
        return (1 - self.drift.value.clamp(0, 1)).sqrt()

    @property
    def death_probability(self) -> Tensor:
        """The learned p01, [B]."""
        return (self.transitions[:, 0] + 0.5) / (self.transitions[:, 1] + 2)

    @property
    def birth_probability(self) -> Tensor:
        """The learned p10, [B]."""
        return (self.transitions[:, 2] + 0.5) / (self.transitions[:, 3] + 10)
