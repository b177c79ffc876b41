"""How many trials a comparison runs. Imports no torch."""

from dataclasses import dataclass
from typing import Literal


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
