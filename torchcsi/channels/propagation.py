"""Draws TR 38.901's large-scale parameters and rays with Sionna (steps 2 to 9 of 7.5).

Everything here runs inside `seeded_sionna`. Each UE is an entry of Sionna's batch, so UEs are
independent of each other, and time and memory grow in proportion to their number.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.rays import Rays, random_phases


@dataclass(frozen=True, eq=False, kw_only=True)
class Geometry:
    """Where UEs are, and the sites as each of them sees them. Lengths are in metres.

    Attributes:
        ue_positions: [UE, 3].
        ue_orientations: [UE, 3], bearing, downtilt and slant in radians.
        velocities: [UE, 3] in m/s.
        indoor: [UE].
        site_positions: [UE, site, 3]. With wrap-around they differ between UEs.
        gnb_orientations: [UE, site, 3].
        indoor_distances: the part of a link that lies indoors, [UE, site] or [UE]. If None,
            Sionna draws it.
    """

    ue_positions: Tensor
    ue_orientations: Tensor
    velocities: Tensor
    indoor: Tensor
    site_positions: Tensor
    gnb_orientations: Tensor
    indoor_distances: Tensor | None = None


@dataclass(frozen=True, eq=False)
class LargeScale:
    """The large-scale state of links. Each tensor is [UE, site].

    Attributes:
        outdoor_los: whether the outdoor part of the link has a line of sight.
        parameters: the spreads, the shadow fading, the K-factor and the path loss, under the
            names of Sionna's `LSP`.
    """

    outdoor_los: Tensor
    parameters: dict[str, Tensor]

    @property
    def gain_db(self) -> Tensor:
        """Path loss, penetration loss and shadow fading, as a gain."""
        return 10 * self.parameters["sf"].log10() - self.parameters["pathloss"]

    def of_sites(self, sites: Tensor) -> "LargeScale":
        """That of each UE's `sites` [UE, n]."""
        parameters = {name: values.gather(1, sites) for name, values in self.parameters.items()}
        return LargeScale(self.outdoor_los.gather(1, sites), parameters)


class Propagation:
    """One of Sionna's scenarios: "uma", "umi", "rma" or "inh" (the open office).

    Args:
        building: "low" or "high", the penetration loss of UMa and UMi. Below 6 GHz both are the
            20 dB of TR 38.901 Table 7.4.3-3.
    """

    def __init__(self, model: str, carrier_hz: float, spec_version: str, building: str) -> None:
        from sionna.phy.channel import tr38901

        # The rays do not depend on the antennas, but a scenario must have some.
        element = tr38901.Antenna("single", "V", "omni", carrier_hz)
        settings = {
            "carrier_frequency": carrier_hz,
            "ut_array": element,
            "bs_array": element,
            "direction": "downlink",
            "spec_version": spec_version,
        }
        self._tr38901 = tr38901
        self._scenario: Any
        if model == "uma":
            self._scenario = tr38901.UMaScenario(o2i_model=building, **settings)
        elif model == "umi":
            self._scenario = tr38901.UMiScenario(o2i_model=building, **settings)
        elif model == "rma":
            self._scenario = tr38901.RMaScenario(**settings)
        else:
            self._scenario = tr38901.InHScenario(indoor_scenario="open", **settings)

    def place(self, geometry: Geometry, outdoor_los: Tensor | None = None) -> None:
        """Set the links that the other methods draw for, and draw their line-of-sight states.

        Those that were drawn before can be given as `outdoor_los` [UE, site].
        """
        distances = geometry.indoor_distances
        self._scenario.reset_topology()
        self._scenario.set_topology(
            ut_loc=geometry.ue_positions[:, None],
            bs_loc=geometry.site_positions,
            ut_orientations=geometry.ue_orientations[:, None],
            bs_orientations=geometry.gnb_orientations,
            ut_velocities=geometry.velocities[:, None],
            in_state=geometry.indoor[:, None],
            los=None if outdoor_los is None else outdoor_los[..., None],
            bs_site_ids=torch.arange(geometry.site_positions.shape[1]),
            distance_2d_in=None if distances is None else distances[..., None],
        )

    def direct_departures(self) -> Tensor:
        """The zenith and azimuth of each UE from each site, [UE, site, 2] in radians."""
        return _directions(self._scenario.los_zod, self._scenario.los_aod).deg2rad()

    def draw_large_scale(self) -> LargeScale:
        """Steps 3 and 4."""
        sampler = self._tr38901.LSPGenerator(self._scenario)
        sampler.topology_updated_callback()
        drawn = sampler()
        names = ("ds", "asd", "asa", "zsa", "zsd", "sf", "k_factor", "pathloss")
        parameters = {name: getattr(drawn, name)[:, :, 0] for name in names}
        return LargeScale(self._scenario.outdoor_los[:, :, 0], parameters)

    def draw_rays(self, large_scale: LargeScale, stream: torch.Generator) -> Rays:
        """Steps 5 to 10: the rays [UE, site]. `stream` is the one that Sionna draws from."""
        scenario = self._scenario
        sampler = self._tr38901.RaysGenerator(scenario)
        sampler.topology_updated_callback()
        parameters = {name: x[..., None] for name, x in large_scale.parameters.items()}
        drawn = sampler(self._tr38901.LSP(**parameters))
        xpr = drawn.xpr[:, :, 0]
        delays = drawn.delays[:, :, 0]
        powers = drawn.powers[:, :, 0]
        sites = delays.shape[1]
        has_direct_ray = scenario.los[:, :, 0]
        return Rays(
            delays=delays,
            powers=powers,
            departures=_directions(drawn.zod, drawn.aod),
            arrivals=_directions(drawn.zoa, drawn.aoa),
            xpr=xpr,
            phases=random_phases(xpr.shape, stream),
            split_clusters=drawn.strongest_cluster_indices[:, :, 0],
            cluster_delay_spread=self._parameter("cDS") * 1e-9,
            k_factor=large_scale.parameters["k_factor"] * has_direct_ray,
            direct_departure=self.direct_departures(),
            direct_arrival=_directions(scenario.los_zoa, scenario.los_aoa).deg2rad(),
            distance=scenario.distance_3d[:, :, 0],
            gain_db=large_scale.gain_db,
            gnb_orientation=scenario.bs_orientations,
            ue_orientation=scenario.ut_orientations.expand(-1, sites, -1),
            velocity=scenario.ut_velocities.expand(-1, sites, -1),
            median_powers=self._median_powers(delays, large_scale) * (powers > 0),
            cluster_shadowing_db=self._parameter("zeta"),
            xpr_mean_db=self._parameter("muXPR"),
            xpr_deviation_db=self._parameter("sigmaXPR"),
        )

    def _parameter(self, name: str) -> Tensor:
        """An entry of Table 7.5-6 for each link, [UE, site]."""
        values: Tensor = self._scenario.get_param(name)
        return values[:, :, 0]

    def _median_powers(self, delays: Tensor, large_scale: LargeScale) -> Tensor:
        """exp(-τ·(r - 1)/(r·DS)): equation 7.5-5 without the clusters' shadowing."""
        # With a line of sight the delays were divided by this factor (equation 7.5-3).
        k_db = 10 * large_scale.parameters["k_factor"].log10()
        factor = 0.7705 - 0.0433 * k_db + 0.0002 * k_db**2 + 0.000017 * k_db**3
        factor = torch.where(self._scenario.los[:, :, 0], factor, 1.0)
        ratio = self._parameter("rTau")
        decay = factor * (ratio - 1) / (ratio * large_scale.parameters["ds"])
        return (-delays * decay[..., None]).exp()


@lru_cache(maxsize=8)
def propagation(
    model: str, carrier_hz: float, spec_version: str, building: str = "low"
) -> Propagation:
    """A `Propagation` that is used again, since building one takes as long as drawing from it."""
    return Propagation(model, carrier_hz, spec_version, building)


def upright_and_moving(count: int, stream: torch.Generator) -> tuple[Tensor, Tensor]:
    """Orientations [UE, 3] with random bearings, and level unit vectors [UE, 3] to move along."""
    bearing, heading = 2 * math.pi * torch.rand(2, count, generator=stream)
    zeros = torch.zeros(count)
    orientations = torch.stack([bearing, zeros, zeros], -1)
    return orientations, torch.stack([heading.cos(), heading.sin(), zeros], -1)


def _directions(zenith: Tensor, azimuth: Tensor) -> Tensor:
    """Sionna's angles [UE, site, 1, ...] as [UE, site, ..., 2]."""
    return torch.stack([zenith[:, :, 0], azimuth[:, :, 0]], -1)
