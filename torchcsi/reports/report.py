"""Prints the tables of a sweep and writes its files."""

from collections.abc import Callable
from pathlib import Path

from torchcsi.reports.figures import draw_figures
from torchcsi.reports.results import Results
from torchcsi.sweeps.summary import smallest_overhead
from torchcsi.reports.tables import table
from torchcsi.io.formats.records import Record, read_json, write_csv, write_json
from torchcsi.io.containers.variables import readable
from torchcsi.metrics.intervals import Interval


def report(record: Record, folder: Path) -> None:
    """Write JSON, CSV and figures into `folder`, and print the tables."""
    results, name = Results(record), record["command"]
    rows, targets = results.rows(), _targets(results)
    write_json(folder / f"{name}.json", {**record, "results": rows, "smallest_overhead": targets})
    write_csv(folder / f"{name}.csv", rows)
    _show(results, _tables(results), folder)


def replot(folder: Path, command: str) -> None:
    """Print and draw the saved results again."""
    path = folder / f"{command}.json"
    results = Results(read_json(path, "points", "curves", "methods", "settings"))
    with readable(path):
        text = _tables(results)
    _show(results, text, folder)


def _show(results: Results, text: str, folder: Path) -> None:
    draw_figures(results, folder)
    print(f"{text}\n\nResults are in {folder}")


def _tables(results: Results) -> str:
    record, settings = results.record, results.settings
    slots = f"{record['slots']} slots, {record['scored_slots']} scored"
    parts = [f"{record['description']}; {slots if record['slots'] > 1 else 'one slot'}"]
    for curve in record["curves"]:
        for fixed, points in results.panels(curve).items():
            title = f"{results.quantity} with 95% intervals: {fixed}"
            parts.append(_curve_table(results, title, curve, points, results.value))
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
    return "\n".join(parts)


def _curve_table(
    results: Results,
    title: str,
    curve: str,
    points: list[Record],
    measure: Callable[[Record, str], Interval],
) -> str:
    def cell(point: Record, method: str) -> str:
        spent = results.spent(point, method)
        return measure(point, method).text() + (
            "" if spent == point["overhead"] else f" ({spent:.0%})"
        )

    form = {"snr": "{snr:g} dB", "overhead": "{overhead:.1%}", "bits": "{bits} bits"}[curve]
    header = ["method", *(form.format(**point).replace(".0%", "%") for point in points)]
    rows = [[label, *(cell(p, name) for p in points)] for name, label in results.labels.items()]
    return table(title, header, rows)


def _targets(results: Results) -> dict[str, str]:
    if "overhead" not in results.record["curves"]:
        return {}
    (points,) = results.panels("overhead").values()
    sign = -1 if results.is_rate else 1
    target = sign * results.settings["target_rate" if results.is_rate else "target_nmse"]
    return {
        name: smallest_overhead(
            [(results.spent(p, name), sign * results.value(p, name).value) for p in points], target
        )
        for name in results.labels
        if "error" in points[0]["samples"][name]
    }
