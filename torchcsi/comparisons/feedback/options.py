"""The options of `feedback`. Imports no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchcsi.feedback.options import ReportOptions
from torchcsi.link.conditions import Conditions
from torchcsi.options import Usual, UsualFloat

SLOT_SECONDS = UsualFloat(5e-3)  # from one CSI-RS to the next


@dataclass(frozen=True, kw_only=True)
class FeedbackOptions(Conditions, ReportOptions):
    """The comparison"""

    codecs: tuple[str, ...] = ("type1", "etype2", "predictive")
    """Also doppler, port-selection, joint-echo, differential-echo, loop, loop-without-uplink,
    beamformed-ports, beamformed-predictive, beamformed-pursuit, and your own codec or scheme as
    file.py:Class."""
    bits: tuple[int, ...] = Usual((62, 111, 168, 279))
    """Budgets for a report's PMI, compared at the first speed. The defaults are per layer; budgets
    that you type are for all layers together."""
    speeds: tuple[float, ...] = Usual((3, 15, 30))
    """In km/h. A file has its own speed, and a network's channel its own mix of speeds."""
    speed_bits: tuple[int, ...] = Usual((111,))
    """The budgets at which speeds are compared."""
    ahead: int | None = None
    """Slots from a report to its use, when speeds are compared: 1, if the slots allow it."""
    periods: tuple[float, ...] = ()
    """Milliseconds from one report to the next, each a whole number of slots; else one slot."""
    uplink: Path | None = None
    """For a scheme with soundings on a file: the same UEs' uplink, in the same layout."""
    uplink_variable: str | None = None
    """The array to use in --uplink, which may be the file of --channels."""
    calibration_error: float = 0.0
    """For a model's uplink: the rms phase error of each port, in degrees."""
    echo_overheads: tuple[float, ...] = Usual((0.05, 0.1))
    """Overheads of the paper's echo, with the angle-delay estimator, beside the codecs."""
    echo_bits: int = 3
    """The echo's bits per real value."""
    trials: int = 32
    """UEs, rounded up to whole groups of four that are served together."""
    slots: int | None = None
    """Slots of each UE: 30, or all that a shorter file has."""
    warm_up: int | None = None
    """Slots at the start that are not scored: 16, or just under half with fewer than 18 slots."""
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
    "speeds": Usual((3, 30)),
    "echo_overheads": Usual((0.05,)),
}
"""The defaults of `feedback --quick`."""
