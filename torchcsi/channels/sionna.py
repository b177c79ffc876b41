"""Sionna's 3GPP TR 38.901 models as channel sources (the extra `sionna`)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.multipath import multipath_response, sionna_paths
from torchcsi.channels.source import Channels, unit_power
from torchcsi.checks import missing_extra, require, require_range

MODELS = (*(f"{kind}-{letter}" for kind in ("cdl", "tdl") for letter in "abcde"), "uma", "umi")

_AT_ONCE = 16  # Sionna holds every ray of every antenna and slot in memory


@dataclass(frozen=True, kw_only=True)
class SionnaSource:
    """Downlink from a linear, vertically polarised array to single-antenna users.

    Attributes:
        model: one of `MODELS`.
        num_antennas: M, half a wavelength apart.
        num_subcarriers: N.
        subcarrier_spacing: in Hz.
        carrier_hz: carrier frequency in Hz.
        delay_spread: in seconds; UMa and UMi draw their own.
        speed: of the users, in m/s.
        slot_seconds: slot length in seconds.
    """

    model: str
    num_antennas: int = 32
    num_subcarriers: int = 2048
    subcarrier_spacing: float = 15e3
    carrier_hz: float = 2.1e9
    delay_spread: float = 100e-9
    speed: float = 3.3
    slot_seconds: float = 0.5e-3

    power = 1.0
    size = None

    def __post_init__(self) -> None:
        require(self.model in MODELS, f"unknown channel {self.model!r}; known: {', '.join(MODELS)}")
        require_range("carrier_hz", self.carrier_hz, 0.5e9, 100e9)
        require_range("delay_spread", self.delay_spread, 0)
        require_range("speed", self.speed, 0)
        require_range("slot_seconds", self.slot_seconds, 1e-9)

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        """Responses [count, num_slots, M, N], each scaled to unit mean power."""
        parts = []
        for start in range(0, count, _AT_ONCE):
            paths = sionna_paths(*self.paths(min(_AT_ONCE, count - start), num_slots, generator))
            parts.append(multipath_response(*paths, self.num_subcarriers, self.subcarrier_spacing))
        return unit_power(torch.cat(parts))

    def paths(self, count: int, num_slots: int, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Sionna's gains `a` and delays `tau`; see `sionna_paths` for their axes."""
        seed = int(torch.randint(2**62, (), generator=generator))
        with torch.random.fork_rng(), _seeded_sionna(seed) as channel:
            return self._sample(channel, count, num_slots)

    def _sample(self, channel: Any, count: int, num_slots: int) -> tuple[Tensor, ...]:
        models, carrier, rate = channel.tr38901, self.carrier_hz, 1 / self.slot_seconds
        kind, _, letter = self.model.upper().partition("-")
        speeds = {"min_speed": self.speed, "max_speed": self.speed}
        if kind == "TDL":
            tdl = models.TDL(
                letter, self.delay_spread, carrier, num_tx_ant=self.num_antennas, **speeds
            )
            return tdl(count, num_slots, rate)
        user = models.AntennaArray(1, 1, "single", "V", "omni", carrier)
        station = models.AntennaArray(1, self.num_antennas, "single", "V", "38.901", carrier)
        if kind == "CDL":
            cdl = models.CDL(letter, self.delay_spread, carrier, user, station, **speeds)
            return cdl(count, num_slots, rate)
        scenario = models.UMa if kind == "UMA" else models.UMi
        cell = scenario(carrier, "low", user, station, "downlink")
        cell.set_topology(
            *channel.gen_single_sector_topology(
                count, 1, self.model, min_ut_velocity=self.speed, max_ut_velocity=self.speed
            )
        )
        return cell(num_slots, rate)


@contextmanager
def _seeded_sionna(seed: int) -> Iterator[Any]:
    """Sionna's channel package, on the CPU; its global seed, stream and device are put back."""
    try:
        import sionna.phy.channel.tr38901
    except ImportError:
        raise missing_extra("a 3GPP channel", "sionna") from None
    config = sionna.phy.config
    old_seed, device, stream = config.seed, config.device, config.torch_rng("cpu").get_state()
    config.seed, config.device = seed, "cpu"
    try:
        yield sionna.phy.channel
    finally:
        config.seed, config.device = old_seed, device
        config.torch_rng("cpu").set_state(stream)
