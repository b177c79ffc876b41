"""The options of `nmse` and `rate`. Imports no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from torchcsi.feedback.echo.options import PilotBudget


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
    """With paper, the SNR is the energy of all P pilots over the noise of one."""
    digital: int | None = None
    """Quantise all feedback to this many bits per real value; analog if None."""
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
    """K, the active taps that s-cosamp-fixed looks for."""
    change_sparsity: int = 2
    """K', the taps that it looks for in a change, in the differential scheme."""
    train_channels: Path | None = None
    """Channels from which lmmse and gmm learn; a model supplies its own."""
    weights: Path | None = None
    """Weights of the learned estimator, in place of the shipped ones."""
    metrics: tuple[str, ...] = ()
    """More metrics to report, from nmse, sgcs, sum_rate and net_rate."""
