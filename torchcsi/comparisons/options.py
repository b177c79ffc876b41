"""How many trials a comparison runs. Imports no torch."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Trials"""

    trials: int | None = None
    """Trials for each method. By default a method gets more while its interval is wide."""
    ci_width: float | None = None
    """Add trials until each 95% interval is at most this wide, in dB or in bit/s/Hz."""
    max_trials: int = 10000
    """The number of trials at which --ci-width gives up."""
    slots: int | None = None
    """Slots in a trial: 6, or all that a file has. Estimators start each trial afresh."""
    warm_up: int = 0
    """Slots at the start that are not scored."""
    score_slots: Literal["auto", "all", "one"] = "auto"
    """Score all slots of a trial, or one; auto is one for CoSaMP and OMP and all for the rest."""
    seed: int = 0
    """Decides every random draw. The same seed gives the same result."""
