"""Pilot counts for an overhead η, counted as the paper counts it."""

from torchcsi.checks import require, require_range

DEFAULT_RATIO = 2.0


def pilot_count(overhead: float, num_subcarriers: int, usable: int) -> int:
    """P for η = P/N, where guard bands leave `usable` subcarriers."""
    require_range("overhead (a fraction of the subcarriers)", overhead, 0, 1)
    count = round(overhead * num_subcarriers)
    require(
        1 <= count <= usable,
        f"overhead {overhead:g} means {count} pilots; there must be 1 to {usable}",
    )
    return count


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
        later = max(later, -((usable - total) // (period - 1)))
    initial = total - (period - 1) * later
    require(
        later >= 1 and initial <= usable,
        f"{count} pilots a slot cannot be split over {period} slots at P⁰/P = "
        f"{ratio or DEFAULT_RATIO:g}: that needs P = {later} and P⁰ = {initial} "
        f"of {usable} subcarriers",
    )
    return initial, later
