"""How much work the benchmark does. Imports no torch."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Workload:
    """Work"""

    trials: int = 1024
    """Channels for the fast estimators."""
    slow_trials: int = 32
    """The first so many of them go to the slow ones; NMSE is compared on these."""
    repeats: int = 3
    """Timed runs of each case; the quickest counts."""
    seed: int = 0
    """Addresses every random draw."""
