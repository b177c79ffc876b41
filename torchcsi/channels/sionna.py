"""Sionna's 3GPP TR 38.901 models as channel sources (the extra `sionna`)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.multipath import multipath_response, sionna_paths
from torchcsi.channels.source import Channels, by_user, unit_power
from torchcsi.checks import missing_extra, require, require_range
from torchcsi.tensors import phasors

MODELS = (*(f"{kind}-{letter}" for kind in ("cdl", "tdl") for letter in "abcde"), "uma", "umi")

_AT_ONCE = 16  # Sionna holds every ray of every antenna and slot in memory
_FASTEST_INDOORS = 4.0  # m/s, or 14 km/h
_FADES = 200  # samples of a path's gains, ten for each of its 20 rays


@dataclass(frozen=True, kw_only=True)
class SionnaSource:
    """Downlink from a panel with the 38.901 pattern to users with omnidirectional antennas.

    Attributes:
        model: one of `MODELS`.
        array: one polarisation is vertical, two are slanted by ±45°.
        user_antennas: in a line, half a wavelength apart.
        user_polarisations: with two, they are cross-polarised pairs.
        num_subcarriers: N.
        subcarrier_spacing: in Hz.
        carrier_hz: carrier frequency in Hz.
        delay_spread: in seconds; UMa and UMi draw their own.
        speed: of the users, in m/s.
        slot_seconds: slot length in seconds.
        outdoors: whether all of UMa's and UMi's users are; by default those who drive. Of the
            others, four in five are indoors.
        carrier_ratio: for UMa and UMi, draw an uplink too, at so many times the carrier frequency.
            It has the same rays and physical array, and its own phases.
        calibration_error: the rms in degrees of a phase on each of the uplink's ports, which the
            users of one draw share.
    """

    model: str
    array: AntennaArray = AntennaArray(1, 32)
    user_antennas: int = 1
    user_polarisations: int = 1
    num_subcarriers: int = 2048
    subcarrier_spacing: float = 15e3
    carrier_hz: float = 2.1e9
    delay_spread: float = 100e-9
    speed: float = 3.3
    slot_seconds: float = 0.5e-3
    outdoors: bool | None = None
    carrier_ratio: float | None = None
    calibration_error: float = 0.0

    power = 1.0
    size = None

    def __post_init__(self) -> None:
        require(self.model in MODELS, f"unknown channel {self.model!r}; known: {', '.join(MODELS)}")
        require_range("carrier_hz", self.carrier_hz, 0.5e9, 100e9)
        require_range("delay_spread", self.delay_spread, 0)
        require(
            self.user_polarisations in (1, 2) and self.user_antennas % self.user_polarisations == 0,
            "user_polarisations is 1, or 2 with an even number of user_antennas",
        )
        require_range("calibration_error", self.calibration_error, 0)
        if self.carrier_ratio is not None:
            require_range("carrier_ratio", self.carrier_ratio, 0.25, 4)
            require(self.model in ("uma", "umi"), "only uma and umi have an uplink")
        require_range("speed", self.speed, 0)
        require_range("slot_seconds", self.slot_seconds, 1e-9)

    @property
    def all_outdoors(self) -> bool:
        return self.speed > _FASTEST_INDOORS if self.outdoors is None else self.outdoors

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        """Responses [count, num_slots, R, M, N], each user's scaled to unit mean power."""
        band = (self.num_subcarriers, self.subcarrier_spacing)
        parts = [multipath_response(*x, *band) for x in self._runs(count, num_slots, generator)]
        response = by_user(torch.cat(parts), self.user_antennas)
        if self.carrier_ratio is None:
            return unit_power(response)
        downlink, uplink = (unit_power(x) for x in response.chunk(2, 3))
        errors = torch.randn(self.array.num_ports, 1, generator=generator, dtype=torch.float64)
        turns = phasors(errors * self.calibration_error / 360, response.dtype)
        return replace(downlink, uplink=uplink.values * turns)

    def path_statistics(
        self, count: int, generator: torch.Generator
    ) -> list[tuple[Tensor, Tensor]]:
        """For an oracle: each antenna's delays [paths] in samples, and covariances [paths, M, M].

        `generator` must be in the state in which `draw` got it. The same rays are followed for
        a long time, over which their phases part. The scale is arbitrary.
        """
        fading = replace(
            self, speed=30.0, slot_seconds=0.05, outdoors=self.all_outdoors, carrier_ratio=None
        )
        found: list[tuple[Tensor, Tensor]] = []
        for gains, delays in fading._runs(count, _FADES, generator):  # noqa: SLF001
            gains = gains[:, 1:] / gains.abs().amax((1, 2, 3), keepdim=True)
            covariance = torch.einsum("btmp,btnp->bpmn", gains, gains.conj())
            samples = delays[:, 0] * self.num_subcarriers * self.subcarrier_spacing
            found += zip(samples, covariance, strict=True)
        return found

    def _runs(
        self, count: int, num_slots: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, Tensor]]:
        for start in range(0, count, _AT_ONCE):
            yield sionna_paths(*self.paths(min(_AT_ONCE, count - start), num_slots, generator))

    def station(self, models: Any) -> Any:
        """The array as Sionna's `models` (its tr38901 package) describe it."""
        array = self.array
        kind = ("single", "V") if array.polarisations == 1 else ("dual", "cross")
        spacings = (array.row_spacing, array.column_spacing)
        return models.AntennaArray(
            array.rows, array.columns, *kind, "38.901", self.carrier_hz, *spacings
        )

    def paths(self, count: int, num_slots: int, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Sionna's gains `a` and delays `tau`; see `sionna_paths` for their axes.

        An uplink's gains follow the downlink's on the axis of the ports.
        """
        seed = int(torch.randint(2**62, (), generator=generator))
        with torch.random.fork_rng(devices=[]), seeded_sionna(seed) as channel:
            return self._sample(channel, count, num_slots)

    def _sample(self, channel: Any, count: int, num_slots: int) -> tuple[Tensor, ...]:
        models, carrier, rate = channel.tr38901, self.carrier_hz, 1 / self.slot_seconds
        kind, _, letter = self.model.upper().partition("-")
        speeds = {"min_speed": self.speed, "max_speed": self.speed}
        if kind == "TDL":
            sizes = {"num_tx_ant": self.array.num_ports, "num_rx_ant": self.user_antennas}
            tdl = models.TDL(letter, self.delay_spread, carrier, **sizes, **speeds)
            return tdl(count, num_slots, rate)
        pairs = ("single", "V") if self.user_polarisations == 1 else ("dual", "cross")
        elements = self.user_antennas // self.user_polarisations
        user = models.AntennaArray(1, elements, *pairs, "omni", carrier)
        station = self.station(models)
        if kind == "CDL":
            cdl = models.CDL(letter, self.delay_spread, carrier, user, station, **speeds)
            return cdl(count, num_slots, rate)
        scenario = models.UMa if kind == "UMA" else models.UMi
        cell = scenario(carrier, "low", user, station, "downlink")
        users = {"min_ut_velocity": self.speed, "max_ut_velocity": self.speed}
        if self.all_outdoors:
            users["indoor_probability"] = 0.0
        cell.set_topology(*channel.gen_single_sector_topology(count, 1, self.model, **users))
        if self.carrier_ratio is None:
            return cell(num_slots, rate)
        # Sionna hands out the rays, but not the rest that its coefficients are made of.
        coefficients = cell._cir_sampler  # noqa: SLF001
        inputs: list[Any] = []

        def recording(*arguments: Any) -> Any:
            inputs.extend(arguments)
            return coefficients(*arguments)

        vars(cell)["_cir_sampler"] = recording
        gains, delays = cell(num_slots, rate)
        inputs[3].phases = None  # of the rays, so that they are drawn anew
        other = models.ChannelCoefficientsGenerator(
            self.carrier_ratio * carrier, station, user, True
        )
        uplink = other(*inputs)[0].permute(0, 2, 4, 1, 5, 3, 6)
        return torch.cat([gains, uplink], 4), delays


@contextmanager
def seeded_sionna(seed: int) -> Iterator[Any]:
    """Sionna's channel package, on the CPU; its stream and its device are put back.

    Sionna's own `config.seed` would reseed every GPU too.
    """
    try:
        import sionna.phy.channel.tr38901
    except ImportError:
        raise missing_extra("a 3GPP channel", "sionna") from None
    config = sionna.phy.config
    device, stream = config.device, config.torch_rng("cpu")
    state, config.device = stream.get_state(), "cpu"
    stream.manual_seed(seed)
    try:
        yield sionna.phy.channel
    finally:
        config.device = device
        stream.set_state(state)
