"""The options of `feedback`. Imports no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from torchcsi.feedback.options import ReportOptions
from torchcsi.options import Usual


@dataclass(frozen=True, kw_only=True)
class FeedbackOptions(ReportOptions):
    """The comparison"""

    codecs: tuple[str, ...] = ("type1", "etype2", "predictive")
    """Also doppler, port-selection, loop, loop-without-uplink, beamformed-ports, and your own as
    file.py:Class."""
    bits: tuple[int, ...] = Usual((62, 111, 168, 279))
    """Budgets for a report's precoder, compared at the first speed; by default these a layer."""
    speeds: tuple[float, ...] = (3, 15, 30)
    """In km/h. A file has its own, and gives no curve against speed."""
    speed_bits: tuple[int, ...] = Usual((111,))
    """The budgets at which speeds are compared."""
    ahead: int | None = None
    """Slots from a report to its use, when speeds are compared: 1, if the slots allow it."""
    periods: tuple[float, ...] = ()
    """Milliseconds from one report to the next, each a whole number of slots; else one slot."""
    snr: float = 20.0
    """In dB, of pilots and data alike."""
    user_channel: Literal["csi-rs", "noisy"] = "csi-rs"
    """What the user knows: an estimate from CSI-RS, or every subcarrier at that SNR."""
    loss: float = 0.0
    """The share of reports that are lost; the user learns of it before the next slot."""
    uplink: Path | None = None
    """For loop and beamformed-ports on a file: the same users' uplink, in the same layout."""
    carrier_ratio: float = 1.91 / 2.1
    """The uplink's carrier frequency over the downlink's."""
    sounding_snr: float = 0.0
    """In dB, on each port and every fourth subcarrier of the uplink."""
    sounding_period: int = 1
    """Slots from one sounding to the next."""
    calibration_error: float = 0.0
    """A model's uplink: the rms in degrees of a phase on each port."""
    cell_users: int = 4
    """The cell's active users. CSI-RS serves them all, but aimed pilots serve only four."""
    echo_overheads: tuple[float, ...] = Usual((0.05, 0.1))
    """Overheads of the paper's echo, with the angle-delay estimator, beside the codecs."""
    echo_bits: int = 3
    """Its bits a real value."""
    trials: int = 32
    """Users, rounded up to whole groups of four that are served together."""
    slots: int | None = None
    """Slots of each user: 30, or all that a shorter file has."""
    warm_up: int | None = None
    """Slots at the start that are not scored: 16, or under half of fewer than 18."""
    metrics: tuple[str, ...] = ()
    """More metrics to report beside sgcs and net_rate, such as shannon_rate, or with the extra
    'sionna' shared_throughput. --rank adds throughput and block_errors."""
    seed: int = 0
    """Addresses every random draw."""


QUICK_FEEDBACK: dict[str, Any] = {
    "trials": 16,
    "slots": 10,
    "warm_up": 6,
    "bits": Usual((62, 279)),
    "speeds": (3, 30),
    "echo_overheads": Usual((0.05,)),
}
"""The defaults of `feedback --quick`."""
