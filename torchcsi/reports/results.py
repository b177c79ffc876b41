"""The results of a sweep: tables, plots and files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from torchcsi.checks import require
from torchcsi.io.containers.variables import readable
from torchcsi.io.formats.records import Record, read_json, write_csv, write_json
from torchcsi.metrics.intervals import Interval
from torchcsi.reports.figures import draw_figures, draw_panel
from torchcsi.reports.measured import Measured
from torchcsi.reports.tables import table
from torchcsi.sweeps.summary import smallest_overhead


@dataclass(frozen=True, repr=False)
class Results:
    """What `sweep` measured. It prints as tables.

    Attributes:
        record: all that its JSON file holds, with each trial's result.
    """

    record: Record

    def __repr__(self) -> str:
        return _tables(Measured(self.record))

    def rows(self) -> list[dict[str, Any]]:
        """A row for each point and method, as `pandas.DataFrame` takes them; NMSE is in dB."""
        return Measured(self.record).rows()

    def plot(self, axes: Axes | None = None, curve: str | None = None) -> Axes:
        """Draw a line for each method with its 95% intervals, on `axes` or on a new figure.

        `curve` is "overhead", "snr" or "bits"; by default the one with the most points.
        """
        curves, measured = self.record["curves"], Measured(self.record)
        curve = curve or max(curves, key=lambda name: len(curves[name]), default="")
        require(
            curve in curves, f"these results have the curves {', '.join(curves)}: not {curve!r}"
        )
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots()[1]
        panels = measured.panels(curve)
        for title, points in panels.items():
            drawn = len(axes.lines)
            draw_panel(axes, measured, curve, points)
            for line in axes.lines[drawn:] if len(panels) > 1 else ():
                line.set_label(f"{line.get_label()}; {title}")
        axes.set_ylabel(measured.quantity)
        axes.legend(frameon=False, fontsize=9)
        return axes

    def save(self, folder: str | Path) -> None:
        """Write JSON, CSV and the figures into `folder`."""
        folder, measured, name = Path(folder), Measured(self.record), self.record["command"]
        extra = {"results": measured.rows(), "smallest_overhead": _targets(measured)}
        write_json(folder / f"{name}.json", {**self.record, **extra})
        write_csv(folder / f"{name}.csv", self.rows())
        draw_figures(measured, folder)

    @classmethod
    def load(cls, path: str | Path) -> "Results":
        """Read the JSON file of a sweep."""
        results = cls(read_json(Path(path), "points", "curves", "methods", "settings"))
        with readable(Path(path)):
            repr(results)
        return results


def _tables(results: Measured) -> str:
    record, settings = results.record, results.settings
    slots = f"{record['slots']} slots, {record['scored_slots']} scored"
    if skipped := settings.get("warm_up", 0) + settings.get("ahead", 0):
        slots += f" after the first {skipped}"
    parts = [f"{record['description']}; {slots if record['slots'] > 1 else 'one slot'}"]
    parts += [f"Note: {line}" for line in record.get("notes", ())]
    for curve in record["curves"]:
        for fixed, points in results.panels(curve).items():
            title = f"{results.quantity} with 95% intervals: {fixed}"
            parts.append(_curve_table(results, title, curve, points, results.value))
            if settings.get("subbands"):
                parts.append(
                    _curve_table(results, f"SGCS: {fixed}", curve, points, results.sgcs, 3)
                )
            if settings["reference"] and not results.is_rate:
                title = f"Paired gap in dB to {results.labels[settings['reference']]}: {fixed}"
                parts.append(_curve_table(results, title, curve, points, results.gap))
    if targets := _targets(results):
        goal = "{target_rate:g} bit/s/Hz" if results.is_rate else "{target_nmse:g} dB NMSE"
        title = f"Smallest overhead for {goal.format(**settings)} at {settings['snr']:g} dB SNR"
        rows = [[results.labels[name], found] for name, found in targets.items()]
        parts.append(table(title, ["method", "overhead"], rows))
    if (limit := settings["ci_width"]) is not None:
        values = [results.value(p, name) for p in record["points"] for name in results.labels]
        if wide := sum(not value.high - value.low <= limit for value in values):
            parts.append(f"\n{wide} intervals are still wider than {limit:g} at --max-trials")
    return "\n".join([*parts, "", _coverage(results)])


def _coverage(results: Measured) -> str:
    size, design = results.record["num_channels"], results.settings["pilots"]
    points = results.record["points"]
    trials = max(
        (len(x.get("error", ())) for p in points for x in p["samples"].values()), default=0
    )
    drawn = ["noise"] + ["channels"] * (size != 1)
    drawn += ["pilots"] * (not design and trials > results.dependence.block_trials)
    text = f"Intervals cover the draws of: {', '.join(drawn)}."
    if size == 1:
        return f"{text} They hold for this one channel only."
    return f"{text} The {size} channels given count as a random sample." if size else text


def _curve_table(
    results: Measured,
    title: str,
    curve: str,
    points: list[Record],
    measure: Callable[[Record, str], Interval],
    digits: int = 1,
) -> str:
    def cell(point: Record, method: str) -> str:
        spent = results.spent(point, method)
        return measure(point, method).text(digits) + (
            "" if spent == point["overhead"] else f" ({spent:.0%})"
        )

    form = {"snr": "{snr:g} dB", "overhead": "{overhead:.1%}", "bits": "{bits} bits"}[curve]
    header = ["method", *(form.format(**point).replace(".0%", "%") for point in points)]
    rows = [[label, *(cell(p, name) for p in points)] for name, label in results.labels.items()]
    return table(title, header, rows)


def _targets(results: Measured) -> dict[str, str]:
    if "overhead" not in results.record["curves"]:
        return {}
    (points,) = results.panels("overhead").values()
    sign = -1 if results.is_rate else 1
    target = results.settings["target_rate" if results.is_rate else "target_nmse"]
    if target is None:
        return {}
    return {
        name: smallest_overhead(
            [(results.spent(p, name), sign * results.value(p, name).value) for p in points],
            sign * target,
        )
        for name in results.labels
        if "error" in points[0]["samples"][name]
    }
