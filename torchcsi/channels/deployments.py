"""The networks on which 3GPP compares CSI feedback."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.antennas import Antennas
from torchcsi.channels.array import AntennaArray
from torchcsi.channels.options import BLOCK, SpecVersion
from torchcsi.checks import require_range
from torchcsi.options import checked

_THERMAL_NOISE_DBM_PER_HZ = -174.0


@dataclass(frozen=True, kw_only=True)
class Deployment:
    """Urban macro sites with three cells each, on a hexagonal grid with wrap-around.

    The defaults are what the two networks below share. We have them from public sources that
    quote TR 38.843 and TR 37.910, not from the reports themselves.

    Attributes:
        name: as the user gives it.
        antennas: at both ends, with the carrier frequency.
        noise_figure_db: the UE's.
        spec_version: of TR 38.901's tables.
        site_distance: between neighbouring sites, in metres.
        site_height: in metres.
        min_distance: from a UE to its nearest site along the ground, in metres.
        ues_per_cell: dropped in each cell's area. They attach to the strongest cell.
        power_dbm: of a cell, over all ports and PRBs.
        bandwidth_hz: of the channel, with its guard bands.
        num_prbs: the PRBs in use.
        subcarrier_spacing: in Hz.
        num_subbands: of a CSI report.
        indoor_share: of the UEs. They are on any floor of buildings with four to eight.
        high_loss_share: of the indoor UEs, whose building has a high penetration loss. TR 38.901
            tells buildings apart only from 6 GHz up.
        in_cars: whether the outdoor UEs have a car's penetration loss.
        indoor_speed: in m/s.
        outdoor_speed: in m/s.
        gains_along_direct_path: whether a path gain has the antenna's gain towards the UE, as in
            3GPP's first calibration phase, in place of its mean over the rays.
        report_period: between CSI reports, in seconds.
        report_delay: from a CSI-RS to the first use of its report, in seconds.
    """

    name: str
    antennas: Antennas
    noise_figure_db: float
    spec_version: SpecVersion = "16.1"
    site_distance: float = 200.0
    site_height: float = 25.0
    min_distance: float = 35.0
    ues_per_cell: int = 10
    power_dbm: float = 41.0
    bandwidth_hz: float = 10e6
    num_prbs: int = 52
    subcarrier_spacing: float = 15e3
    num_subbands: int = 13
    indoor_share: float = 0.8
    high_loss_share: float = 0.2
    in_cars: bool = True
    indoor_speed: float = 3 / 3.6
    outdoor_speed: float = 30 / 3.6
    gains_along_direct_path: bool = False
    report_period: float = 5e-3
    report_delay: float = 4e-3

    def __post_init__(self) -> None:
        checked("spec_version", self.spec_version, SpecVersion)
        require_range("carrier_hz", self.antennas.carrier_hz, 0.5e9, 100e9)
        require_range("ues_per_cell", self.ues_per_cell, 1)
        require_range("indoor_share", self.indoor_share, 0, 1)
        require_range("speed", self.indoor_speed, 0)
        require_range("outdoor_speed", self.outdoor_speed, 0)

    @property
    def snr_db(self) -> float:
        """A cell's power over a UE's noise in the PRBs. Adding a path gain gives the UE's SNR."""
        occupied_hz = self.num_prbs * BLOCK * self.subcarrier_spacing
        noise_dbm = _THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(occupied_hz) + self.noise_figure_db
        return self.power_dbm - noise_dbm

    def prb_frequencies(self) -> Tensor:
        """The centre of each PRB, [PRB] in Hz from the carrier."""
        offsets = torch.arange(self.num_prbs, dtype=torch.float64) - (self.num_prbs - 1) / 2
        return offsets * BLOCK * self.subcarrier_spacing


# 8 × 8 × 2 elements. Each of the 32 ports drives four of a column, tilted 12° down.
_ANTENNAS = Antennas(
    carrier_hz=2e9,
    array=AntennaArray(2, 8, 2, row_spacing=0.8, column_spacing=0.5),
    subarray_rows=4,
    tilt=102.0,
    ue_antennas=4,
    ue_polarisations=2,
)

DEPLOYMENTS = {
    # The study of learned CSI feedback, TR 38.843.
    "dense-urban": Deployment(name="dense-urban", antennas=_ANTENNAS, noise_figure_db=9.0),
    # Dense Urban, configuration A, of the self-evaluation for IMT-2020, TR 37.910.
    "imt2020": Deployment(
        name="imt2020",
        antennas=replace(_ANTENNAS, carrier_hz=4e9),
        noise_figure_db=7.0,
        min_distance=10.0,
    ),
}
