"""The figures of a comparison."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from torchcsi.io.formats.records import Record
from torchcsi.results.cdfs import draw_cdfs
from torchcsi.results.curves import Lines, is_of_reports, panels
from torchcsi.results.network_map import draw_map
from torchcsi.results.plots import (
    MARKERS,
    add_legend,
    draw_curve,
    legend_label,
    literal,
    new_figure,
    save_figure,
)
from torchcsi.results.rows import column, interval, overhead_used
from torchcsi.results.styles import style_of

_X_LABELS = {
    "snr": "SNR (dB)",
    "overhead": "Overhead (%)",
    "bits": "Feedback bits per slot",
    "speed": "Speed (km/h)",
    "period": "Report period (ms)",
}
# The key under which a row has its place on a curve, where it is not the curve's name.
_X_COLUMNS = {"snr": "snr_db", "period": "period_ms"}
# These figures keep the names under which they were released.
_RELEASED_FILE_NAMES = {"feedback_bits_net_rate": "feedback_rate", "comparison_snr": "comparison"}


def draw_figures(record: Record, folder: Path) -> None:
    """Write a figure for each curve and metric, and then any others that the record calls for."""
    for curve, points in record["curves"].items():
        if curve == "speed" and len(points) == 1:
            continue
        lines_by_panel = panels(record, curve)
        for number, metric in enumerate(record["metrics"]):
            name = f"{record['command']}_{curve}"
            if number > 0:
                name += f"_{metric}"
            figure = _figure_of_curve(record, curve, lines_by_panel, metric)
            save_figure(figure, folder, _RELEASED_FILE_NAMES.get(name, name))
    for key, draw in EXTRA_FIGURES.items():
        if key in record:
            draw(record, folder)


def _figure_of_curve(
    record: Record, curve: str, lines_by_panel: dict[str, Lines], metric: str
) -> Any:
    """The panels side by side. With a reference method, the paired gaps are in a second row."""
    num_rows = 2 if record["settings"].get("reference") else 1
    num_columns = len(lines_by_panel)
    size = (5.5 + 4 * num_columns, 1.5 + 3.5 * num_rows)
    figure, all_axes = new_figure(record["description"], num_rows, num_columns, size)
    for row in range(num_rows):
        row_axes = all_axes[row * num_columns : (row + 1) * num_columns]
        for axes, (title, lines) in zip(row_axes, lines_by_panel.items(), strict=True):
            draw_lines(axes, record, curve, lines, metric, gap=row == 1)
            axes.set_title(f"{literal(title)}; bars are 95% intervals", fontsize=10)
            if axes is not row_axes[0]:
                axes.sharey(row_axes[0])
        row_axes[0].autoscale(axis="y")
    add_legend(figure, all_axes[0])
    return figure


def draw_lines(
    axes: Axes, record: Record, curve: str, lines: Lines, metric: str, gap: bool = False
) -> None:
    """Each line's values of the metric, or its `gap` to the reference, with their intervals."""
    positions = {name: [_position(row, curve) for row in rows] for name, rows in lines.items()}
    places = sorted({x for line in positions.values() for x in line if x is not None})
    # Bars at the same place would hide each other, so where they crowd, each line moves a little.
    shift = 0.0
    if len(places) == 1:
        shift = 1 / len(lines)
        axes.set(xticks=places, xlim=(places[0] - 0.6, places[0] + 0.6))
    elif gap:
        shift = 0.01 * (places[-1] - places[0])

    for number, (name, rows) in enumerate(lines.items()):
        intervals = [interval(row, column(metric, gap)) for row in rows]
        values = [value for value in intervals if value is not None]
        if not values:
            continue
        label = name if is_of_reports(rows[0]) else rows[0]["label"]
        style = _style_of_line(record, lines, name)
        if None in positions[name]:  # a bound that sends no bits
            style.pop("marker", None)
            axes.axhline(values[0].value, label=legend_label(label), **style)
            continue
        offset = shift * (number - (len(lines) - 1) / 2)
        pairs = zip(positions[name], intervals, strict=True)
        shifted = [x + offset for x, value in pairs if x is not None and value is not None]
        draw_curve(axes, shifted, values, label, **style)

    first_row = next(iter(lines.values()))[0]
    in_kbit = curve == "bits" and first_row["kbit_per_s"] is not None
    axes.set_xlabel("Uplink kbit/s" if in_kbit else _X_LABELS.get(curve, curve))
    _label_the_values(axes, record, metric, gap)


def _position(row: Record, curve: str) -> float | None:
    """Where the row lies on the curve's horizontal axis; None for a bound that sends no bits."""
    if curve == "overhead":
        return 100 * overhead_used(row)
    if curve == "bits":
        return row["kbit_per_s"] or row["feedback_bits"] or None
    return row[_X_COLUMNS.get(curve, curve)]


def _style_of_line(record: Record, lines: Lines, name: str) -> dict[str, Any]:
    rows = lines[name]
    # The last row has the longest period, so it shows whether the line's reports ever go stale.
    style = style_of(record, rows[-1]["method"])
    same_label = [other for other in lines if lines[other][0]["label"] == rows[0]["label"]]
    if is_of_reports(rows[0]) and len(same_label) > 1:
        # Lines that differ only in their budget or their period need marks of their own.
        number = same_label.index(name)
        style["alpha"] = 1 - 0.6 * number / len(same_label)
        style["marker"] = MARKERS[number % len(MARKERS)]
    return style


def _label_the_values(axes: Axes, record: Record, metric: str, gap: bool) -> None:
    label = record["metrics"][metric]["label"]
    if gap:
        reference = record["methods"][record["settings"]["reference"]]
        label = f"Paired gap to {reference['label']}"
    if gap and metric == "nmse":
        label += " (dB)"
        axes.set_yscale("symlog", linthresh=1)  # tenths of a dB stay visible beside tens
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_yticks([-20, -10, -5, -2, -1, -0.5, 0, 0.5, 1, 2, 5, 10, 20])
    axes.set_ylabel(literal(label))


def _draw_snapshot(record: Record, folder: Path) -> None:
    """The paper's picture of two consecutive impulse responses and of their difference."""
    snapshot = record["snapshot"]
    figure, all_axes = new_figure(f"{record['description']}: first antenna", 3, 1, (8, 5.5))
    largest = max(max(taps) for taps in snapshot.values())
    top = 1.1 * largest if largest else 1
    for axes, (name, taps) in zip(all_axes, snapshot.items(), strict=True):
        axes.stem(taps, basefmt=" ", markerfmt=".")
        axes.set(ylabel="Magnitude", ylim=(-0.04 * top, top))
        axes.set_title(f"{name.capitalize()} CIR", fontsize=10)
    all_axes[-1].set_xlabel("Tap")
    save_figure(figure, folder, "snapshot")


EXTRA_FIGURES: dict[str, Callable[[Record, Path], None]] = {
    "snapshot": _draw_snapshot,
    "cdfs": draw_cdfs,
    "map": draw_map,
}
"""If the record has one of these keys, its function draws a further figure."""
