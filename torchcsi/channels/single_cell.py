"""The rays of UEs in one cell, with no neighbours. Runs inside `seeded_sionna`."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.propagation import Geometry, propagation, upright_and_moving
from torchcsi.channels.rays import Rays

# The office's panels hang from the ceiling and look 20° down.
_OFFICE_DOWNTILT = math.radians(20)


@dataclass(frozen=True, kw_only=True)
class SingleCell:
    """One sector of "uma", "umi", "rma" or "inh".

    Attributes:
        indoor_share: of the UEs; if None, the scenario's own.
        indoor_speed: in m/s.
        outdoor_speed: in m/s.
    """

    model: str
    carrier_hz: float
    spec_version: str
    indoor_share: float | None
    indoor_speed: float
    outdoor_speed: float

    def draw(self, count: int, stream: torch.Generator) -> tuple[Rays, Tensor]:
        """The rays [UE] of `count` UEs, and whether each is indoors."""
        geometry = _office(count, stream) if self.model == "inh" else self._sector(count)
        speed = torch.where(geometry.indoor, self.indoor_speed, self.outdoor_speed)
        model = propagation(self.model, self.carrier_hz, self.spec_version)
        model.place(replace(geometry, velocities=speed[:, None] * geometry.velocities))
        return model.draw_rays(model.draw_large_scale(), stream)[:, 0], geometry.indoor

    def _sector(self, count: int) -> Geometry:
        """UEs at 1 m/s in a sector, whose panel is tilted towards its middle."""
        from sionna.phy.channel import gen_single_sector_topology

        topology = gen_single_sector_topology(
            batch_size=count,
            num_ut=1,
            scenario=self.model,
            indoor_probability=self.indoor_share,
            min_ut_velocity=1.0,
            max_ut_velocity=1.0,
        )
        ues, site, ue_orientations, gnb_orientations, velocities, indoor = topology
        return Geometry(
            ue_positions=ues[:, 0],
            ue_orientations=ue_orientations[:, 0],
            velocities=velocities[:, 0],
            indoor=indoor[:, 0],
            site_positions=site,
            gnb_orientations=gnb_orientations,
        )


def _office(count: int, stream: torch.Generator) -> Geometry:
    """UEs at 1 m/s in TR 38.901's office, each with the nearest sector that faces it."""
    from sionna.sys import gen_tr38901_indoor_office_topology

    topology = gen_tr38901_indoor_office_topology(batch_size=count, num_ut_per_sector=1)
    ues = topology[0][:, 0]
    cells = topology[1][0]
    bearings = topology[3][0, :, 0]
    offsets = ues[:, None] - cells
    azimuths = torch.atan2(offsets[..., 1], offsets[..., 0])
    faces_the_ue = (azimuths - bearings).cos() >= math.cos(math.radians(60))
    distances = torch.linalg.vector_norm(offsets, dim=-1)
    nearest = distances.masked_fill(~faces_the_ue, math.inf).argmin(1)
    gnb_orientations = torch.zeros(count, 1, 3)
    gnb_orientations[:, 0, 0] = bearings[nearest]
    gnb_orientations[:, 0, 1] = _OFFICE_DOWNTILT
    ue_orientations, headings = upright_and_moving(count, stream)
    return Geometry(
        ue_positions=ues,
        ue_orientations=ue_orientations,
        velocities=headings,
        indoor=torch.ones(count, dtype=torch.bool),
        site_positions=cells[nearest, None],
        gnb_orientations=gnb_orientations,
    )
