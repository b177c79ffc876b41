"""The models of 3GPP TR 38.901 as a source of channels (the extra `sionna`)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.antennas import Antennas
from torchcsi.channels.array import AntennaArray
from torchcsi.channels.cdl import cdl_rays
from torchcsi.channels.coefficients import RayChannel, mean_gain_db
from torchcsi.channels.deployments import DEPLOYMENTS
from torchcsi.channels.drop import draw_ues
from torchcsi.channels.multipath import multipath_response, sionna_paths
from torchcsi.channels.options import CELLS, MODELS, SpecVersion, UplinkModel
from torchcsi.channels.rays import Rays
from torchcsi.channels.single_cell import SingleCell
from torchcsi.channels.sionna_state import draw_seed, seeded_sionna
from torchcsi.channels.source import Channels, UeStates, by_user, unit_power
from torchcsi.checks import require, require_range
from torchcsi.options import checked
from torchcsi.tensors import energy, phasors

# UEs that are drawn from one seed. Another number would give other channels for a given seed.
_UES_PER_SEED = 16
_NETWORK_UES_PER_SEED = 64
_UES_AT_ONCE = 64  # whose responses are computed together
_FASTEST_INDOORS = 4.0  # m/s, or 14 km/h
_FADES = 200  # samples of a path's gains, ten for each of its 20 rays


@dataclass(frozen=True, eq=False)
class DrawnRays:
    """The rays [UE] of some UEs. Only cells and networks have `ues`, and an `uplink` if asked."""

    downlink: Rays
    ues: UeStates | None = None
    uplink: Rays | None = None


@dataclass(frozen=True, kw_only=True)
class SionnaSource:
    """The downlink from a gNB's panel to UEs with omnidirectional antennas.

    Attributes:
        model: one of `MODELS`.
        spec_version: of TR 38.901's tables.
        array: as for `Antennas`, and so are `subarray_rows` and `tilt`.
        user_antennas: in a line, half a wavelength apart.
        user_polarisations: with two, they are cross-polarised pairs.
        num_subcarriers: N.
        subcarrier_spacing: in Hz.
        carrier_hz: the carrier frequency.
        delay_spread: of CDL and TDL, in seconds. The other models draw their own.
        speed: of the UEs, in m/s.
        outdoor_speed: of the outdoor UEs, if it differs.
        indoor_share: of the UEs. By default it is the model's own, but see `all_outdoors`.
        slot_seconds: the slot's length.
        report_delay: draw the responses so many seconds after each slot too.
        path_loss: keep each UE's path gain, in place of scaling it to unit mean power.
        carrier_ratio: draw an uplink too, at so many times the carrier frequency.
        uplink_model: "same-rays" gives the downlink's rays new phases. "38.901" also draws the
            clusters' powers, the rays' coupling and their cross-polarisation anew.
        calibration_error: the rms in degrees of a phase on each of the uplink's ports, which the
            UEs of one draw share.
    """

    model: str
    spec_version: SpecVersion = "19.2"
    array: AntennaArray = AntennaArray(1, 32)
    subarray_rows: int = 1
    tilt: float = 90.0
    user_antennas: int = 1
    user_polarisations: int = 1
    num_subcarriers: int = 2048
    subcarrier_spacing: float = 15e3
    carrier_hz: float = 2.1e9
    delay_spread: float = 100e-9
    speed: float = 3.3
    outdoor_speed: float | None = None
    indoor_share: float | None = None
    slot_seconds: float = 0.5e-3
    report_delay: float | None = None
    path_loss: bool = False
    carrier_ratio: float | None = None
    uplink_model: UplinkModel = "same-rays"
    calibration_error: float = 0.0

    power = 1.0
    size = None

    def __post_init__(self) -> None:
        require(self.model in MODELS, f"unknown channel {self.model!r}; known: {', '.join(MODELS)}")
        checked("spec_version", self.spec_version, SpecVersion)
        checked("uplink_model", self.uplink_model, UplinkModel)
        require_range("carrier_hz", self.carrier_hz, 0.5e9, 30e9 if self.model == "rma" else 100e9)
        require_range("delay_spread", self.delay_spread, 0)
        require_range("calibration_error", self.calibration_error, 0)
        require_range("speed", self.speed, 0)
        require_range("outdoor_speed", self.outdoor_speed or 0, 0)
        require_range("indoor_share", self.indoor_share or 0, 0, 1)
        require_range("slot_seconds", self.slot_seconds, 1e-9)
        self.antennas()  # checks their sizes
        if self.carrier_ratio is not None:
            require_range("carrier_ratio", self.carrier_ratio, 0.25, 4)
            self.require_geometry("an uplink")
        if self.path_loss:
            self.require_geometry("a path loss")

    @property
    def all_outdoors(self) -> bool:
        """Whether a cell's UEs are all too fast to be indoors, and no share was asked for."""
        asked = self.indoor_share is not None or self.outdoor_speed is not None
        return self.model in CELLS and not asked and self.speed > _FASTEST_INDOORS

    def require_geometry(self, what: str) -> None:
        """Refuse to give `what` for CDL and TDL, whose UEs have no position."""
        placed = (*CELLS, *DEPLOYMENTS)
        require(self.model in placed, f"only {', '.join(placed[:-1])} and {placed[-1]} have {what}")

    def antennas(self) -> Antennas:
        """The antennas at both ends."""
        return Antennas(
            carrier_hz=self.carrier_hz,
            array=self.array,
            subarray_rows=self.subarray_rows,
            tilt=self.tilt,
            ue_antennas=self.user_antennas,
            ue_polarisations=self.user_polarisations,
        )

    def at_speed(self, speed: float) -> "SionnaSource":
        """With all UEs at `speed` m/s, but for outdoor ones that were given their own."""
        network = DEPLOYMENTS.get(self.model)
        if network is not None and self.outdoor_speed == network.outdoor_speed:
            return replace(self, speed=speed, outdoor_speed=None)
        return replace(self, speed=speed)

    def draw(
        self,
        first: int,
        count: int,
        num_slots: int,
        generator: torch.Generator,
        device: torch.device | None = None,
    ) -> Channels:
        """Responses [count, num_slots, R, M, N], computed on `device` or on the CPU.

        The rays are always drawn on the CPU, so the device does not change the channels.
        """
        device = device or torch.device("cpu")
        if self.model.startswith("tdl"):
            band = (self.num_subcarriers, self.subcarrier_spacing)
            parts = [
                multipath_response(*x, *band) for x in self._paths(count, num_slots, generator)
            ]
            return unit_power(by_user(torch.cat(parts), self.user_antennas)).to(device)

        drawn = self.rays(count, generator)
        times = self.slot_seconds * torch.arange(num_slots, dtype=torch.float64)
        antennas = self.antennas()
        response = self._response(drawn.downlink, antennas, times, device)
        scale = self._scale(response)
        channels = Channels(response.mul_(scale), in_frequency=True)
        if drawn.ues is not None:
            ues = drawn.ues.to(device)
            channels = replace(channels, ues=ues, sinr_db=ues.sinr_db)
        if self.report_delay is not None:
            later = self._response(drawn.downlink, antennas, times + self.report_delay, device)
            channels = replace(channels, later=later.mul_(scale))
        if drawn.uplink is not None and self.carrier_ratio is not None:
            antennas = antennas.at_carrier_ratio(self.carrier_ratio)
            uplink = self._response(drawn.uplink, antennas, times, device)
            errors = self._calibration_errors(generator).to(device)
            channels = replace(channels, uplink=uplink.mul_(self._scale(uplink) * errors))
        return channels

    def rays(self, count: int, generator: torch.Generator) -> DrawnRays:
        """The rays that `draw` uses. TDL has none."""
        size = _NETWORK_UES_PER_SEED if self.model in DEPLOYMENTS else _UES_PER_SEED
        parts = []
        for start in range(0, count, size):
            with seeded_sionna(draw_seed(generator)) as stream:
                part = self._downlink(min(size, count - start), stream)
                parts.append(replace(part, uplink=self._uplink(part.downlink, stream)))
        ues = [part.ues for part in parts if part.ues is not None]
        uplinks = [part.uplink for part in parts if part.uplink is not None]
        return DrawnRays(
            downlink=Rays.concatenate([part.downlink for part in parts]),
            ues=UeStates.concatenate(ues) if ues else None,
            uplink=Rays.concatenate(uplinks) if uplinks else None,
        )

    def responses(self, rays: Rays, num_slots: int) -> Tensor:
        """The responses [UE, num_slots, R, M, N] of these `rays`, scaled as `draw` scales them."""
        times = self.slot_seconds * torch.arange(num_slots, dtype=torch.float64)
        response = self._response(rays, self.antennas(), times, rays.delays.device)
        return response.mul_(self._scale(response))

    def path_statistics(
        self, count: int, generator: torch.Generator
    ) -> list[tuple[Tensor, Tensor]]:
        """For an oracle: each antenna's delays [paths] in samples, and covariances [paths, M, M].

        `generator` must be in the state in which `draw` got it. The same rays are followed for
        a long time, over which their phases part. The scale is arbitrary.
        """
        fading = replace(
            self,
            speed=30.0,
            outdoor_speed=30.0,
            indoor_share=0.0 if self.all_outdoors else self.indoor_share,
            slot_seconds=0.05,
            carrier_ratio=None,
        )
        found: list[tuple[Tensor, Tensor]] = []
        for gains, delays in fading._paths(count, _FADES, generator):  # noqa: SLF001
            gains = gains[:, 1:] / gains.abs().amax((1, 2, 3), keepdim=True)
            covariance = torch.einsum("btmp,btnp->bpmn", gains, gains.conj())
            samples = delays[:, 0] * self.num_subcarriers * self.subcarrier_spacing
            found += zip(samples, covariance, strict=True)
        return found

    def _downlink(self, count: int, stream: torch.Generator) -> DrawnRays:
        outdoor_speed = self.speed if self.outdoor_speed is None else self.outdoor_speed
        if self.model in DEPLOYMENTS:
            network = DEPLOYMENTS[self.model]
            share = network.indoor_share if self.indoor_share is None else self.indoor_share
            network = replace(
                network,
                antennas=self.antennas(),
                spec_version=self.spec_version,
                indoor_share=share,
                indoor_speed=self.speed,
                outdoor_speed=outdoor_speed,
            )
            drop = draw_ues(network, count, generator=stream)
            return self._with_states(drop.rays[:, 0], drop.indoor, drop.sinr_db)
        if self.model in CELLS:
            cell = SingleCell(
                model=self.model,
                carrier_hz=self.carrier_hz,
                spec_version=self.spec_version,
                indoor_share=0.0 if self.all_outdoors else self.indoor_share,
                indoor_speed=self.speed,
                outdoor_speed=outdoor_speed,
            )
            return self._with_states(*cell.draw(count, stream), sinr_db=None)
        rays = cdl_rays(
            self.model[-1],
            count,
            delay_spread=self.delay_spread,
            speed=self.speed,
            spec_version=self.spec_version,
            stream=stream,
        )
        return DrawnRays(rays)

    def _with_states(self, rays: Rays, indoor: Tensor, sinr_db: Tensor | None) -> DrawnRays:
        ues = UeStates(
            speed=torch.linalg.vector_norm(rays.velocity, dim=-1),
            indoor=indoor,
            line_of_sight=rays.k_factor > 0,
            path_gain_db=mean_gain_db(rays, self.antennas()),
            sinr_db=sinr_db,
        )
        return DrawnRays(rays, ues)

    def _uplink(self, downlink: Rays, stream: torch.Generator) -> Rays | None:
        if self.carrier_ratio is None:
            return None
        # The path loss grows with the square of the frequency.
        rays = replace(downlink, gain_db=downlink.gain_db - 20 * math.log10(self.carrier_ratio))
        if self.uplink_model == "same-rays":
            return rays.with_new_phases(stream)
        return rays.redrawn_for_another_carrier(stream)

    def _response(
        self, rays: Rays, antennas: Antennas, times: Tensor, device: torch.device
    ) -> Tensor:
        """[UE, T, R, M, N], with the carrier at subcarrier N // 2."""
        size = self.num_subcarriers
        subcarriers = torch.arange(size, dtype=torch.float64) - size // 2
        frequencies = self.subcarrier_spacing * subcarriers
        shape = (len(rays), len(times), self.user_antennas, self.array.num_ports, size)
        response = torch.empty(shape, dtype=torch.complex64, device=device)
        for start in range(0, len(rays), _UES_AT_ONCE):
            some = slice(start, start + _UES_AT_ONCE)
            channel = RayChannel.of(rays[some].to(device), antennas)
            channel.response(times, frequencies, out=response[some])
        return response

    def _scale(self, response: Tensor) -> Tensor:
        """The factor [UE, 1, 1, 1, 1] that gives each UE unit mean power, or keeps its own."""
        power = energy(response).mean((1, 2, 3)) / response.shape[-1]
        scale = torch.ones_like(power) if self.path_loss else power.rsqrt()
        return scale.view(-1, 1, 1, 1, 1)

    def _calibration_errors(self, generator: torch.Generator) -> Tensor:
        """A factor [M, 1] on each port."""
        shape = (self.array.num_ports, 1)
        draw = torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)
        return phasors(draw * self.calibration_error / 360, torch.complex64)

    def _paths(
        self, count: int, num_slots: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Gains [UE·R, T, M, paths] and delays [UE·R, 1, paths], for a few UEs at a time."""
        if self.model.startswith("tdl"):
            for start in range(0, count, _UES_PER_SEED):
                yield self._tdl_paths(min(_UES_PER_SEED, count - start), num_slots, generator)
            return
        rays = self.rays(count, generator).downlink
        times = self.slot_seconds * torch.arange(num_slots, dtype=torch.float64)
        for ue in range(count):
            channel = RayChannel.of(rays[ue], self.antennas())
            gains = channel.path_gains(times).permute(2, 1, 3, 0)
            yield gains, channel.delays.expand(self.user_antennas, 1, -1)

    def _tdl_paths(
        self, count: int, num_slots: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        with seeded_sionna(draw_seed(generator)):
            from sionna.phy.channel.tr38901 import TDL

            profile = TDL(
                self.model[-1].upper(),
                self.delay_spread,
                self.carrier_hz,
                num_tx_ant=self.array.num_ports,
                num_rx_ant=self.user_antennas,
                min_speed=self.speed,
                max_speed=self.speed,
                spec_version=self.spec_version,
            )
            return sionna_paths(*profile(count, num_slots, 1 / self.slot_seconds))
