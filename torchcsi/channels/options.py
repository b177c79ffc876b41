"""What can be said of a band, an array and a channel model. Imports no torch."""

from dataclasses import dataclass
from typing import Literal

from torchcsi.options import Usual, UsualFloat, UsualInt

NUM_SUBCARRIERS = 2048
NUM_ANTENNAS = 32
NUM_TAPS = 64
BLOCK = 12  # subcarriers in a resource block

# The models of TR 38.901: fixed profiles, single cells, and the UEs of a network of cells.
PROFILES = tuple(f"{kind}-{letter}" for kind in ("cdl", "tdl") for letter in "abcde")
CELLS = ("uma", "umi", "rma", "inh")
NETWORKS = ("dense-urban", "imt2020")
MODELS = (*PROFILES, *CELLS, *NETWORKS)

SpecVersion = Literal["16.1", "19.2"]
UplinkModel = Literal["same-rays", "38.901"]


@dataclass(frozen=True, kw_only=True)
class BandOptions:
    """The band and the array"""

    array: str | None = None
    """The base station's panel as rows x columns x polarisations, such as 2x8x2; else a line."""
    num_subcarriers: int | None = None
    """N: 2048, or the file's."""
    subcarrier_spacing: float = 15e3
    """In Hz, for channels given as paths."""
    num_taps: int | None = None
    """L: 64, or fewer for a narrow band, or a file's own taps up to N/8."""


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """Channel models"""

    num_antennas: int | None = None
    """M: 32, or the array's, or the file's."""
    user_antennas: int = UsualInt(1)
    """Antennas of a user; in a file they are consecutive channels, or the axis receive."""
    user_polarisations: int = UsualInt(1)
    """3GPP channels: with 2, a user's antennas are cross-polarised pairs."""
    slot_seconds: float = UsualFloat(0.5e-3)
    """Slot length."""
    activity: float = 0.1
    """Paper's channel: the probability that a tap is active."""
    death_probability: float = 0.16
    """Paper's channel: the probability that an active tap is off one slot later."""
    doppler_hz: float = 10.0
    """Paper's channel: the Doppler frequency."""
    rho: float | None = None
    """Paper's channel: the correlation from slot to slot, in place of the Doppler's."""
    carrier_hz: float = UsualFloat(2.1e9)
    """3GPP channels: the carrier frequency."""
    delay_spread: float = 100e-9
    """CDL and TDL channels: the delay spread in seconds."""
    speed: float = UsualFloat(3.3)
    """3GPP channels: the users' speed in m/s."""
    array_spacing: tuple[float, float] = Usual((0.5, 0.5))
    """3GPP channels: the distance between rows and between columns of elements, in wavelengths."""
    subarray_rows: int | None = None
    """3GPP channels: the elements of a column that each port drives; 1, or a network's 4."""
    tilt: float | None = None
    """3GPP channels: the zenith angle of a subarray's beam in degrees; 90, or a network's 102."""
    outdoor_speed: float | None = None
    """3GPP cells: the speed of outdoor UEs in m/s, if it is not that of the others."""
    indoor_share: float | None = None
    """3GPP cells: the share of the UEs that are indoors, in place of the model's own."""
    spec_version: SpecVersion | None = None
    """3GPP channels: the version of TR 38.901; 19.2, or 16.1 for dense-urban and imt2020."""
    uplink_model: UplinkModel | None = None
    """3GPP cells: what the uplink draws anew. With same-rays, the default of uma and umi, it is
    only the phases. With 38.901 it is also the clusters' powers and the rays' coupling."""
