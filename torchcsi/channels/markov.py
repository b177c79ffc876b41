"""The paper's channel: Markov support shared by the antennas, AR(1) amplitudes."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.checks import require, require_memory, require_range
from torchcsi.tensors import complex_normal, uniform


def doppler_correlation(doppler_hz: float, slot_seconds: float) -> float:
    """Slot-to-slot correlation ρ = J0(2π·doppler_hz·slot_seconds)."""
    from scipy.special import j0

    require_range("doppler_hz", doppler_hz, 0)
    require_range("slot_seconds", slot_seconds, 0)
    return float(j0(2 * math.pi * doppler_hz * slot_seconds))


@dataclass(frozen=True, kw_only=True)
class MarkovChannel:
    """Equations (3) to (5) of the paper; an active tap has unit power on each antenna.

    Attributes:
        num_antennas: M.
        num_taps: L, in samples.
        activity: μ, the probability that a tap is active.
        death_probability: p01, the probability that an active tap is off one slot later.
        doppler_hz: maximal Doppler frequency in Hz.
        slot_seconds: slot length in seconds.
        rho: amplitude correlation ρ between slots; overrides the two above.
    """

    num_antennas: int = 32
    num_taps: int = 64
    activity: float = 0.1
    death_probability: float = 0.16
    doppler_hz: float = 10.0
    slot_seconds: float = 0.5e-3
    rho: float | None = None

    def __post_init__(self) -> None:
        require_range("num_antennas", self.num_antennas, 1)
        require_range("num_taps", self.num_taps, 1)
        require(0 < self.activity < 1, f"activity must be inside (0, 1), not {self.activity}")
        require_range("death_probability", self.death_probability, 0, 1)
        require_range("the birth probability μ·p01/(1-μ)", self.birth_probability, 0, 1)
        require_range("rho", self.correlation, -1, 1)

    @property
    def correlation(self) -> float:
        """ρ in force."""
        if self.rho is not None:
            return self.rho
        return doppler_correlation(self.doppler_hz, self.slot_seconds)

    @property
    def birth_probability(self) -> float:
        """p10, which keeps the activity steady."""
        return self.activity * self.death_probability / (1 - self.activity)

    def sample(
        self,
        batch_size: int,
        num_slots: int,
        *,
        generator: torch.Generator,
        dtype: torch.dtype = torch.complex64,
    ) -> Tensor:
        """Taps [batch_size, num_slots, M antennas, L taps] on the generator's device."""
        require_range("batch_size", batch_size, 1)
        require_range("num_slots", num_slots, 1)
        shape = (batch_size, self.num_antennas, self.num_taps)
        require_memory("the channel draw", num_slots * math.prod(shape) * dtype.itemsize)
        rho = self.correlation
        amplitudes = complex_normal(shape, generator, dtype)
        active = uniform((batch_size, 1, self.num_taps), generator) < self.activity
        slots = [amplitudes * active]
        for _ in range(num_slots - 1):
            innovation = complex_normal(shape, generator, dtype)
            amplitudes = rho * amplitudes + math.sqrt(1 - rho**2) * innovation
            draw = uniform(active.shape, generator)
            active = torch.where(
                active, draw >= self.death_probability, draw < self.birth_probability
            )
            slots.append(amplitudes * active)
        return torch.stack(slots, 1)
