"""What `network` can be told. Imports no torch."""

from dataclasses import dataclass
from typing import Any, Literal

from torchcsi.options import Usual
from torchcsi.unused import UnusedOptions


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    """The network and its codecs"""

    scenario: Literal["dense-urban", "imt2020"] = "dense-urban"
    """The network of TR 38.843 at 2 GHz, or Dense Urban A of TR 37.910 at 4 GHz."""
    sites: int = 7
    """7 or 19 sites of three cells, with wrap-around; or 1 for a quick look."""
    drops: int = 1
    """Independent placements of the UEs."""
    seed: int = 0
    """Decides every random draw. The same seed gives the same result."""
    codecs: tuple[str, ...] = ("type1", "etype2", "predictive", "unquantised")
    """Also doppler, a combination such as etype2-6, and your own as file.py:Class."""
    bits: tuple[int, ...] = Usual((111,))
    """Budgets for a report's PMI, over all its layers; by default this many per layer."""
    rank: str = "1,2"
    """The ranks that a UE may report: 1 to 4, several as 1,2, or auto for all."""
    periods: tuple[float, ...] = (5,)
    """Milliseconds from one report to the next, each a multiple of 5."""
    predict: bool = False
    """UEs report the channel that they predict for the time of use. With doppler they always do."""
    traffic: tuple[Literal["full-buffer", "ftp"], ...] = ("full-buffer",)
    """Every UE always has data; or UEs arrive at random and fetch a file of 0.5 MB; or both."""
    load: tuple[float, ...] = (40,)
    """With --traffic ftp: the offered traffic in Mbit/s per cell."""
    user_channel: Literal["csi-rs", "compressive", "thinned"] = "csi-rs"
    """How a UE learns its channel: from CSI-RS; from --pilot-count compressive pilots; or from
    CSI-RS thinned to as many. The last two are slow."""
    pilot_count: int = 208
    """The compressive or thinned pilots every 5 ms; full CSI-RS has 1,664."""
    ues_per_cell: int = 10
    """UEs dropped in the area of each cell."""
    spec_version: Literal["16.1", "19.2"] = "16.1"
    """The version of TR 38.901's tables."""
    max_layers: int = 12
    """The most layers that a cell sends at once."""
    single_user: bool = False
    """Serve one UE per cell and slot."""
    leakage: float | None = None
    """The scheduler's allowance for leakage between UEs in dB; by default learned from the ACKs."""
    ideal_receiver: bool = False
    """UEs demodulate with the exact channel and interference covariance, not with estimates."""
    slots: int = 150
    """Scored slots of 1 ms under full buffer."""
    ftp_slots: int = 1000
    """Slots in which the files that are scored arrive."""
    warm_up: int = 225
    """Slots before the scored ones, in which the outer loop and the scheduler settle."""
    fading_slots: int = 150
    """Slots of fading that are computed and reported on. Their second half is then repeated."""


QUICK_NETWORK: dict[str, Any] = {
    "sites": 1,
    "slots": 40,
    "ftp_slots": 400,
    "warm_up": 80,
    "fading_slots": 40,
}
"""The defaults of `network --quick`."""


def check_unused(unused: UnusedOptions) -> None:
    """Report the options that the others leave without an effect."""
    traffic = unused.values["traffic"]
    unused.unless("ftp" in traffic, "load ftp_slots", "it needs --traffic ftp")
    unused.unless("full-buffer" in traffic, "slots", "--ftp-slots sets the time under FTP")
    has_own_pilots = unused.values["user_channel"] != "csi-rs"
    unused.unless(has_own_pilots, "pilot_count", "it needs --user-channel compressive or thinned")
    unused.unless(not unused.values["single_user"], "leakage", "it is for several UEs at once")
