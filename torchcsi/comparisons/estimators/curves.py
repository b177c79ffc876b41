"""The points at which an estimator sweep measures, as curves against SNR, overhead and bits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchcsi.comparisons.estimators.options import LinkOptions
from torchcsi.comparisons.plan import Point
from torchcsi.io.formats.design import Design

Curves = dict[str, list[Point]]


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The values that a sweep was given. Each list is a curve, with the others held at one value.

    Attributes:
        snrs: in dB, at `overhead`.
        overheads: shares of the subcarriers, at `snr`.
        bits: per real value of digital feedback, at `snr` and `overhead`.
    """

    snrs: Sequence[float]
    overheads: Sequence[float]
    bits: Sequence[int]
    snr: float
    overhead: float


def nmse_curves(
    grid: Grid, figures: Sequence[str] | None, link: LinkOptions, design: Design | None
) -> Curves:
    """Those that `figures` names, or all that have points."""
    grid = _for_design(grid, link, design)
    figures = ("snr", "overhead") if figures is None else figures
    if design is not None and "snr" in figures:
        figures = ("snr",)  # a design has one overhead
    curves = {}
    if "snr" in figures:
        curves["snr"] = [Point(snr, grid.overhead, link.digital) for snr in _sorted(grid.snrs)]
    if "overhead" in figures:
        curves["overhead"] = _against_overhead(grid, link)
    curves["bits"] = [Point(grid.snr, grid.overhead, bits) for bits in sorted(set(grid.bits))]
    return {name: points for name, points in curves.items() if points}


def rate_curves(grid: Grid, has_target: bool, link: LinkOptions, design: Design | None) -> Curves:
    """Every SNR at every overhead; and the curve against overhead, if a target needs it."""
    grid = _for_design(grid, link, design)
    curves = {
        "snr": [
            Point(snr, overhead, link.digital)
            for overhead in _sorted(grid.overheads)
            for snr in _sorted(grid.snrs)
        ]
    }
    if has_target or not grid.snrs:
        curves["overhead"] = _against_overhead(grid, link)
    return {name: points for name, points in curves.items() if points}


def _against_overhead(grid: Grid, link: LinkOptions) -> list[Point]:
    return [Point(grid.snr, overhead, link.digital) for overhead in _sorted(grid.overheads)]


def _for_design(grid: Grid, link: LinkOptions, design: Design | None) -> Grid:
    """A design fixes the overhead: its mean pilots per slot over a period, divided by N."""
    if design is None:
        return grid
    in_initial_slot = len(design.initial or design.pilots)
    in_other_slots = (link.period - 1) * len(design.pilots)
    overhead = (in_initial_slot + in_other_slots) / (link.period * design.pilots.num_subcarriers)
    return replace(grid, overhead=overhead, overheads=[overhead], snrs=grid.snrs or [grid.snr])


def _sorted(values: Sequence[float]) -> list[float]:
    return sorted(set(values))
