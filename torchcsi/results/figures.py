"""The figures of a comparison."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from torchcsi.io.formats.records import Record
from torchcsi.results.plots import (
    COLOURS,
    MARKERS,
    add_legend,
    draw_curve,
    literal,
    new_figure,
    save_figure,
)
from torchcsi.results.rows import Lines, column, interval, overhead, panels

_X_LABELS = {
    "snr": "SNR (dB)",
    "overhead": "Overhead (%)",
    "bits": "Feedback bits a slot",
    "speed": "Speed (km/h)",
    "period": "Report period (ms)",
}
_LINES = {"joint": "-", "conventional": ":", "stale": ":", "differential": "--"}
_BOUNDS = {"oracle-ls": "0.75", "oracle-lmmse": "0.55", "unquantised": "0.4", "perfect": "k"}
_BOUNDS |= {"oracle-kalman": "k", "oracle-paths": "k"}
_FAMILIAR = ("s-cosamp", "tracker", "cosamp", "j-omp", "kalman")  # keep their colours
_FILE_NAMES = {"feedback_bits_net_rate": "feedback_rate", "comparison_snr": "comparison"}


def draw_figures(record: Record, folder: Path) -> None:
    """Write a figure for each curve and metric, with the paired gaps below if one was asked for."""
    gaps = [False, True] if record["settings"].get("reference") else [False]
    for curve, points in record["curves"].items():
        if curve == "speed" and len(points) == 1:
            continue
        found = panels(record, curve)
        for number, metric in enumerate(record["metrics"]):
            size = (5.5 + 4 * len(found), 1.5 + 3.5 * len(gaps))
            figure, axes = new_figure(record["description"], len(gaps), len(found), size)
            for index, gap in enumerate(gaps):
                row = axes[index * len(found) :]
                for panel, (title, lines) in zip(row, found.items(), strict=False):
                    draw_lines(panel, record, curve, lines, metric, gap)
                    panel.set_title(f"{title}; bars are 95% intervals", fontsize=10)
                    if panel is not row[0]:
                        panel.sharey(row[0])
                row[0].autoscale(axis="y")
            add_legend(figure, axes[0])
            name = f"{record['command']}_{curve}" + (f"_{metric}" if number else "")
            save_figure(figure, folder, _FILE_NAMES.get(name, name))
    if "snapshot" in record:
        _draw_snapshot(record, folder)


def draw_lines(
    axes: Axes, record: Record, curve: str, lines: Lines, metric: str, gap: bool = False
) -> None:
    """Each line's values of the metric, or its gaps to the reference, with their intervals."""
    positions = {name: [_x(record, curve, row) for row in rows] for name, rows in lines.items()}
    places = sorted({x for line in positions.values() for x in line if x is not None})
    # Bars at the same place hide each other, so where they crowd each line moves a little.
    shift = 0.0
    if len(places) == 1:
        shift = 1 / len(lines)
        axes.set(xticks=places, xlim=(places[0] - 0.6, places[0] + 0.6))
    elif gap:
        shift = 0.01 * (places[-1] - places[0])
    for number, (name, rows) in enumerate(lines.items()):
        values = [x for row in rows if (x := interval(row, column(metric, gap))) is not None]
        label = name if "codec" in rows[0] else rows[0]["label"]
        style = _style(record, rows[-1])  # a report goes stale only at the longer periods
        if "codec" in rows[0]:  # lines that differ only in budget or period need their own marks
            twins = [x for x in lines if lines[x][0]["label"] == rows[0]["label"]]
            style["alpha"] = 1 - 0.6 * twins.index(name) / len(twins)
            if len(twins) > 1 and None not in positions[name]:
                style["marker"] = MARKERS[twins.index(name) % len(MARKERS)]
        if values and None in positions[name]:
            axes.axhline(values[0].value, label=f" {label}", **style)
        elif values:
            offset = shift * (number - (len(lines) - 1) / 2)
            draw_curve(axes, [(x or 0) + offset for x in positions[name]], values, label, **style)
    label = record["metrics"][metric]["label"]
    if gap:
        label = f"Paired gap to {record['methods'][record['settings']['reference']]['label']}"
    if gap and metric == "nmse":
        label += " (dB)"
        axes.set_yscale("symlog", linthresh=1)  # tenths of a dB stay visible beside tens
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_yticks([-20, -10, -5, -2, -1, -0.5, 0, 0.5, 1, 2, 5, 10, 20])
    per_second = curve == "bits" and record["command"] == "feedback"
    axes.set(xlabel="Uplink kbit/s" if per_second else _X_LABELS[curve], ylabel=literal(label))


def _x(record: Record, curve: str, row: Record) -> float | None:
    if curve == "overhead":
        return 100 * overhead(row, record["methods"][row["method"]])
    if curve == "bits":
        return row.get("kbit_per_s", row["feedback_bits"]) or None
    return row[{"snr": "snr_db", "period": "period_ms"}.get(curve, curve)]


def _style(record: Record, row: Record) -> dict[str, Any]:
    """A colour for each estimator or codec and a line for each scheme; bounds are thin and grey."""

    def family(name: str) -> str:
        return record["methods"][name].get("columns", {}).get("codec", name.rsplit("@", 1)[0])

    own, scheme = family(row["method"]), record["methods"][row["method"]]["scheme"]
    line = _LINES.get(scheme, "-.")
    if own in _BOUNDS:
        return {"color": _BOUNDS[own], "linestyle": line, "linewidth": 1}
    present = dict.fromkeys(map(family, record["methods"]))
    order = [name if name in present else None for name in _FAMILIAR]
    for name in present:
        if name not in order and name not in _BOUNDS:
            slot = order.index(None) if None in order else len(order)
            order[slot : slot + 1] = [name]
    return {
        "color": COLOURS[order.index(own) % len(COLOURS)],
        "marker": MARKERS[order.index(own) % len(MARKERS)],
        "markerfacecolor": None if scheme == "joint" else "white",
        "linestyle": line,
    }


def _draw_snapshot(record: Record, folder: Path) -> None:
    figure, axes = new_figure(f"{record['description']}: first antenna", 3, 1, (8, 5.5))
    top = 1.1 * max(map(max, record["snapshot"].values())) or 1
    for panel, (name, taps) in zip(axes, record["snapshot"].items(), strict=True):
        panel.stem(taps, basefmt=" ", markerfmt=".")
        panel.set(ylabel="Magnitude", ylim=(-0.04 * top, top))
        panel.set_title(f"{name.capitalize()} CIR", fontsize=10)
    axes[-1].set_xlabel("Tap")
    save_figure(figure, folder, "snapshot")
