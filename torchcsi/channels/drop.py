"""Drops UEs in a network of cells, and attaches each to its strongest cell."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.antennas import Antennas, LocalRays
from torchcsi.channels.coefficients import RayChannel, mean_gain_db
from torchcsi.channels.deployments import Deployment
from torchcsi.channels.propagation import (
    Geometry,
    LargeScale,
    Propagation,
    propagation,
    upright_and_moving,
)
from torchcsi.channels.rays import Rays
from torchcsi.channels.sionna_state import draw_seed, seeded_sionna
from torchcsi.checks import require, require_range

SECTORS = 3
_RINGS = {1: 0, 7: 1, 19: 2}  # by the number of sites

# Rays are drawn from so many of a UE's sites, those with the least loss. That keeps the cost per
# UE the same in a larger network.
_SITES_WITH_RAYS = 7
_UES_AT_ONCE = 64

# A car's penetration loss is normal in dB (TR 38.901, 7.4.3.2).
_CAR_LOSS_DB = 9.0
_CAR_LOSS_DEVIATION_DB = 5.0

# From this carrier up, TR 38.901 has buildings with a low and with a high penetration loss.
_BUILDINGS_DIFFER_FROM_HZ = 6e9

# Standard deviations of UMa's shadow fading (Tables 7.4.1-1 and 7.5-6).
_SHADOWING_LOS_DB = 4.0
_SHADOWING_NLOS_DB = 6.0
_SHADOWING_INDOORS_DB = 7.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Drop:
    """UEs in a network, on the CPU. Cell c is sector c mod 3 of site c // 3.

    Attributes:
        deployment: the network's assumptions.
        cell_positions: [cell, 3] in metres.
        cell_bearings: [cell], the azimuth of each panel in radians.
        positions: [UE, 3] in metres.
        indoor: [UE].
        path_gain_db: [UE, cell], the mean of |H|² per port and receive antenna.
        cells: [UE, 1 + interferers], the serving cell and then the strongest others.
        rays: [UE, 1 + interferers], from those cells.
    """

    deployment: Deployment
    cell_positions: Tensor
    cell_bearings: Tensor
    positions: Tensor
    indoor: Tensor
    path_gain_db: Tensor
    cells: Tensor
    rays: Rays

    @property
    def serving_cell(self) -> Tensor:
        """[UE]."""
        return self.cells[:, 0]

    @property
    def speed(self) -> Tensor:
        """[UE] in m/s."""
        return torch.linalg.vector_norm(self.rays.velocity[:, 0], dim=-1)

    @property
    def line_of_sight(self) -> Tensor:
        """[UE]: whether a direct ray comes from the serving cell. None reaches indoors."""
        return self.rays.k_factor[:, 0] > 0

    @property
    def sinr_db(self) -> Tensor:
        """[UE]: the wideband SINR at one antenna, if all cells send without a precoder."""
        serving = self.cells[:, :1]
        signal = self._received().gather(1, serving)[:, 0]
        return 10 * (signal / self._noise_and_cells_but(serving)).log10()

    @property
    def background(self) -> Tensor:
        """[UE]: the noise and the power of all cells not among `cells`, in units of the noise."""
        return self._noise_and_cells_but(self.cells)

    def channel(self, device: torch.device | str = "cpu") -> RayChannel:
        """The links [UE, 1 + interferers], scaled so that a cell's power and the noise are 1."""
        rays = replace(self.rays, gain_db=self.rays.gain_db + self.deployment.snr_db)
        return RayChannel.of(rays.to(device), self.deployment.antennas)

    def _received(self) -> Tensor:
        """[UE, cell] in units of the noise."""
        return 10 ** ((self.path_gain_db + self.deployment.snr_db) / 10)

    def _noise_and_cells_but(self, cells: Tensor) -> Tensor:
        return 1 + self._received().scatter(1, cells, 0.0).sum(1)


def drop_network(
    deployment: Deployment, sites: int = 7, *, generator: torch.Generator, interferers: int = 7
) -> Drop:
    """A whole network: `deployment.ues_per_cell` UEs in the area of each cell.

    Args:
        sites: 7 or 19 with wrap-around, or 1.
        interferers: how many cells besides the serving one each UE gets rays from, as far as
            the network has them.
    """
    return _drop(deployment, sites, None, interferers, generator)


def draw_ues(
    deployment: Deployment, count: int, *, generator: torch.Generator, sites: int = 19
) -> Drop:
    """`count` independent UEs from anywhere in the network, with their serving cells' rays."""
    require_range("the number of UEs", count, 1)
    return _drop(deployment, sites, count, 0, generator)


@dataclass(frozen=True, eq=False)
class _Attachment:
    """The fields of `Drop` with these names, for some of the UEs."""

    path_gain_db: Tensor
    cells: Tensor
    rays: Rays


def _drop(
    deployment: Deployment,
    sites: int,
    count: int | None,
    interferers: int,
    generator: torch.Generator,
) -> Drop:
    """`count` UEs, or with None those of the whole network."""
    require(sites in _RINGS, f"a network has 1, 7 or 19 sites, not {sites}")
    require_range("interferers", interferers, 0, SECTORS * _SITES_WITH_RAYS - 1)
    num_cells = SECTORS * sites
    per_cell = deployment.ues_per_cell if count is None else math.ceil(count / num_cells)
    with seeded_sionna(draw_seed(generator)) as stream:
        geometry, cell_positions, cell_bearings = _lay_out(deployment, sites, per_cell, stream)
        ues = torch.arange(per_cell * num_cells)
        if count is not None:
            ues = torch.randperm(len(ues), generator=stream)[:count]
        model = propagation("uma", deployment.antennas.carrier_hz, deployment.spec_version)
        parts = []
        for some in ues.split(_UES_AT_ONCE):
            theirs = Geometry(**{name: x[some] for name, x in vars(geometry).items()})
            parts.append(_attach(deployment, model, theirs, cell_bearings, interferers, stream))
    return Drop(
        deployment=deployment,
        cell_positions=cell_positions,
        cell_bearings=cell_bearings,
        positions=geometry.ue_positions[ues],
        indoor=geometry.indoor[ues],
        path_gain_db=torch.cat([part.path_gain_db for part in parts]),
        cells=torch.cat([part.cells for part in parts]),
        rays=Rays.concatenate([part.rays for part in parts]),
    )


def _lay_out(
    deployment: Deployment, sites: int, per_cell: int, stream: torch.Generator
) -> tuple[Geometry, Tensor, Tensor]:
    """The UEs' geometry, and the cells' positions [cell, 3] and bearings [cell]."""
    from sionna.sys import gen_tr38901_multicell_topology

    topology = gen_tr38901_multicell_topology(
        "uma",
        batch_size=1,
        num_ut_per_sector=per_cell,
        carrier_frequency=deployment.antennas.carrier_hz,
        num_rings=_RINGS[sites],
        isd=deployment.site_distance,
        bs_height=deployment.site_height,
        min_bs_ut_dist=deployment.min_distance,
        indoor_probability=deployment.indoor_share,
    )
    ues, cells, _, cell_orientations, _, indoor, _, wrapped_cells, _, _, distances = topology
    indoor = indoor[0]
    distances = distances[0]
    if distances.ndim == 2:  # below 6 GHz each site has its own
        distances = distances[::SECTORS].T
    site_positions = wrapped_cells[0, ::SECTORS].transpose(0, 1)
    orientations, headings = upright_and_moving(len(indoor), stream)
    speed = torch.where(indoor, deployment.indoor_speed, deployment.outdoor_speed)
    geometry = Geometry(
        ue_positions=ues[0],
        ue_orientations=orientations,
        velocities=speed[:, None] * headings,
        indoor=indoor,
        site_positions=site_positions,
        gnb_orientations=torch.zeros_like(site_positions),
        indoor_distances=distances,
    )
    return geometry, cells[0], cell_orientations[0, :, 0]


def _attach(
    deployment: Deployment,
    model: Propagation,
    geometry: Geometry,
    cell_bearings: Tensor,
    interferers: int,
    stream: torch.Generator,
) -> _Attachment:
    """Draw the links of some UEs, and rank their cells by path gain."""
    antennas = deployment.antennas
    orientations = torch.nn.functional.pad(cell_bearings[:SECTORS, None], (0, 2))
    model.place(geometry)
    large_scale = _with_penetration(deployment, geometry, model.draw_large_scale(), stream)
    antenna_gain_db = _direct_gain_db(antennas, model.direct_departures(), orientations)
    gain_db = large_scale.gain_db[..., None] + antenna_gain_db  # [UE, site, sector]

    # A direct path may lie in a null of the antenna that the scattered rays fill.
    direct = deployment.gains_along_direct_path
    strength = gain_db.amax(-1) if direct else large_scale.gain_db
    sites = strength.topk(min(_SITES_WITH_RAYS, strength.shape[1])).indices
    ue = torch.arange(len(sites))[:, None]
    nearby = large_scale.of_sites(sites)
    model.place(_of_sites(geometry, sites), nearby.outdoor_los)
    rays = model.draw_rays(nearby, stream)
    if not direct:
        for sector, orientation in enumerate(orientations):
            turned = replace(rays, gnb_orientation=orientation.expand(*rays.shape, 3))
            gain_db[ue, sites, sector] = mean_gain_db(turned, antennas)

    # The sectors of a site share their rays, but not their phases.
    candidates = gain_db[ue, sites].flatten(1)
    strongest = candidates.topk(min(1 + interferers, candidates.shape[1])).indices
    site_rank = strongest // SECTORS
    sectors = strongest % SECTORS
    chosen = replace(rays[ue, site_rank], gnb_orientation=orientations[sectors])
    cells = SECTORS * sites[ue, site_rank] + sectors
    return _Attachment(gain_db.flatten(1), cells, chosen.with_new_phases(stream))


def _with_penetration(
    deployment: Deployment, geometry: Geometry, drawn: LargeScale, stream: torch.Generator
) -> LargeScale:
    """`drawn`, in which all buildings have a low loss, with high-loss buildings and cars."""
    loss_db = drawn.parameters["pathloss"]
    shadowing = drawn.parameters["sf"]
    count = len(loss_db)
    carrier_hz = deployment.antennas.carrier_hz
    if carrier_hz >= _BUILDINGS_DIFFER_FROM_HZ:
        model = propagation("uma", carrier_hz, deployment.spec_version, building="high")
        model.place(geometry, drawn.outdoor_los)
        high = torch.rand(count, 1, generator=stream) < deployment.high_loss_share
        loss_db = torch.where(high, model.draw_large_scale().parameters["pathloss"], loss_db)
        # These buildings have a random loss of their own, which adds to the outdoor shadow
        # fading (7.4.3.1). Sionna adds it to the indoor one, which has the building in it.
        outdoor_db = torch.where(drawn.outdoor_los, _SHADOWING_LOS_DB, _SHADOWING_NLOS_DB)
        rescaled = shadowing ** (outdoor_db / _SHADOWING_INDOORS_DB)
        shadowing = torch.where(geometry.indoor[:, None], rescaled, shadowing)
    if deployment.in_cars:
        car_db = _CAR_LOSS_DB + _CAR_LOSS_DEVIATION_DB * torch.randn(count, generator=stream)
        loss_db = loss_db + (car_db * ~geometry.indoor)[:, None]
    return replace(drawn, parameters={**drawn.parameters, "pathloss": loss_db, "sf": shadowing})


def _direct_gain_db(antennas: Antennas, directions: Tensor, orientations: Tensor) -> Tensor:
    """A port's gain [UE, site, sector] towards `directions` [UE, site, 2]."""
    seen = LocalRays.of(directions[:, :, None], orientations)
    # With two polarisations at either end, a pair of antennas has half the power on average.
    share = 1 / max(antennas.array.polarisations, antennas.ue_polarisations)
    return 10 * (share * antennas.port_amplitude(seen).square()).log10()


def _of_sites(geometry: Geometry, sites: Tensor) -> Geometry:
    """The geometry with only each UE's `sites` [UE, n]."""
    ue = torch.arange(len(sites))[:, None]
    distances = geometry.indoor_distances
    if distances is not None and distances.ndim == 2:
        distances = distances[ue, sites]
    return replace(
        geometry,
        site_positions=geometry.site_positions[ue, sites],
        gnb_orientations=geometry.gnb_orientations[ue, sites],
        indoor_distances=distances,
    )
