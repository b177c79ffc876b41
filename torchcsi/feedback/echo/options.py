"""Where pilots may lie, and how the differential scheme spends them. Imports no torch."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PilotBudget:
    """Pilots and feedback"""

    guard: tuple[int, int] = (0, 0)
    """Subcarriers without pilots at the low and the high edge."""
    period: int = 3
    """R, the slots between initialisations of the differential scheme."""
    initial_ratio: float | None = None
    """That scheme's pilots in an initial slot over those in a later one: 2, if the band allows."""
