"""Pilot counts for an overhead η, counted as the paper counts it.

There are P pilots on N subcarriers. The differential scheme has P⁰ in every R-th slot, the initial
one, and P in the others.
"""

import math

from torchcsi.checks import require, require_range
from torchcsi.feedback.echo.options import PilotBudget
from torchcsi.sensing.pilots import usable_subcarriers

DEFAULT_RATIO = 2.0  # P⁰/P; a larger one starts better and leaves the changes fewer pilots


def pilot_count(overhead: float, num_subcarriers: int, guard: tuple[int, int]) -> int:
    """P for η = P/N, which must fit between the guard bands."""
    usable = len(usable_subcarriers(num_subcarriers, guard, "cpu"))
    require_range("overhead (a fraction of the subcarriers)", overhead, 0, 1)
    count = round(overhead * num_subcarriers)
    require(
        1 <= count <= usable,
        f"overhead {overhead:g} means {count} pilots; there must be 1 to {usable}",
    )
    return count


def nested_counts(overhead: float, num_subcarriers: int, budget: PilotBudget) -> tuple[int, int]:
    """(P⁰, P) of the differential scheme at an overhead."""
    count = pilot_count(overhead, num_subcarriers, budget.guard)
    usable = num_subcarriers - sum(budget.guard)
    return split_overhead(count, budget.period, usable, budget.initial_ratio)


def burst_counts(count: int, num_slots: int, first: int) -> list[int]:
    """Pilots in each slot, `count` on average, with up to `first` in the first.

    The others keep at least four fifths of `count`, so that they can still follow the channel.
    """
    num_others = num_slots - 1
    spare = num_others * count // 5
    first = max(count, min(first, count + spare))
    per_other, remainder = divmod(num_slots * count - first, max(1, num_others))
    others = [per_other + 1 if slot < remainder else per_other for slot in range(num_others)]
    return [first, *others]


def split_overhead(count: int, period: int, usable: int, ratio: float | None) -> tuple[int, int]:
    """(P⁰, P) with P⁰ + (R - 1)·P = R·`count` and P⁰ about `ratio` times P.

    Without a `ratio` it is 2, or as near to that as the `usable` subcarriers allow.
    """
    require_range("period", period, 1)
    require_range("the ratio P⁰/P", DEFAULT_RATIO if ratio is None else ratio, 1)
    if period == 1:
        return count, count
    total = period * count
    later = round(total / ((ratio or DEFAULT_RATIO) + period - 1))
    if ratio is None:
        # What does not fit into the initial slot goes to the others.
        later = max(later, math.ceil((total - usable) / (period - 1)))
    initial = total - (period - 1) * later
    require(
        later >= 1 and initial <= usable,
        f"{count} pilots per slot cannot be split over {period} slots at P⁰/P = "
        f"{ratio or DEFAULT_RATIO:g}: that needs P = {later} and P⁰ = {initial} "
        f"of {usable} subcarriers",
    )
    return initial, later
