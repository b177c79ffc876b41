"""What a sweep can be told. Imports no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from torchcsi.feedback.echo.options import PilotBudget
from torchcsi.feedback.options import ReportOptions
from torchcsi.options import Usual


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Trials"""

    trials: int | None = None
    """Channels for every method; by default each gets more while its interval is wide."""
    ci_width: float | None = None
    """Add trials until each 95% interval is at most this wide (dB, or bit/s/Hz)."""
    max_trials: int = 10000
    """Where --ci-width gives up."""
    slots: int | None = None
    """Slots in a trial, from a cold start: 6, or all that a file has."""
    warm_up: int = 0
    """Slots at the start that are not scored."""
    score_slots: Literal["auto", "all", "one"] = "auto"
    """Score all slots of a trial, or one; auto is one for CoSaMP and OMP and all for the rest."""
    seed: int = 0
    """Addresses every random draw."""


@dataclass(frozen=True, kw_only=True)
class LinkOptions(PilotBudget):
    """Pilots and feedback"""

    symbols: Literal["random-phase", "cyclic-shift"] = "random-phase"
    """Pilot symbols."""
    placement: Literal["random", "even", "balanced"] = "random"
    """Pilot placement."""
    fresh_pilots: bool = False
    """Other pilots in each slot; the differential scheme keeps its own."""
    pilots: Path | None = None
    """A pilot design, which also fixes the overhead."""
    snr_definition: Literal["per-pilot", "paper"] = "per-pilot"
    """paper divides the energy of all P pilots by the noise of one."""
    digital: int | None = None
    """Quantise all feedback to this many bits a real value; analog if None."""
    threshold: float = 2.0
    """Residual over noise at which the adaptive scheme initialises again."""
    burst: float = 0.4
    """The overhead that the burst scheme spends on the first slot, if the others can spare it."""
    ahead: int = 0
    """Score each estimate against the channel so many slots later, when it would be used."""
    predict: bool = True
    """With --ahead, predict from the past estimates; --no-predict uses them as they are."""
    subbands: int | None = None
    """Also report the SGCS of the estimates, on so many subbands."""


@dataclass(frozen=True, kw_only=True)
class MethodOptions:
    """Users, metrics, and what methods are given"""

    users: int = 4
    """Users that are served together in the rate, and grouped by J-OMP."""
    shared_taps: float = 0.0
    """Paper's channel: the share of the taps that such a group has in common."""
    sparsity: int = 6
    """K of the methods with a fixed K."""
    change_sparsity: int = 2
    """Their K' in the differential scheme."""
    train_channels: Path | None = None
    """Channels from which lmmse and gmm learn; a model supplies its own."""
    weights: Path | None = None
    """Weights of the learned estimator, in place of the shipped ones."""
    metrics: tuple[str, ...] = ()
    """More metrics to report, from nmse, sgcs, sum_rate and net_rate."""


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
