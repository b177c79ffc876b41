"""The figures of a sweep."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from torchcsi.io.formats.records import Record
from torchcsi.reports.measured import Measured
from torchcsi.reports.plots import (
    COLOURS,
    MARKERS,
    add_legend,
    draw_curve,
    new_figure,
    save_figure,
)

_X_LABELS = {"snr": "SNR (dB)", "overhead": "Overhead (%)", "bits": "Feedback bits a slot"}
_LINES = {"joint": "-", "conventional": ":", "differential": "--", "adaptive": "-.", "burst": "-."}
_BOUNDS = {
    "oracle-ls": "0.75",
    "oracle-lmmse": "0.55",
    "oracle-kalman": "k",
    "oracle-paths": "k",
    "perfect": "k",
}
_FAMILIAR = ("s-cosamp", "tracker", "cosamp", "j-omp", "kalman")


def draw_figures(results: Measured, folder: Path) -> None:
    """Write every figure of the sweep into `folder`."""
    record = results.record
    for curve in record["curves"]:
        panels = results.panels(curve)
        size = (5.5 + 4 * len(panels), 5)
        figure, axes = new_figure(record["description"], 1, len(panels), size)
        for panel, (title, points) in zip(axes, panels.items(), strict=True):
            draw_panel(panel, results, curve, points)
            panel.set_title(f"{title}; bars are 95% intervals", fontsize=10)
            if panel is not axes[0]:
                panel.sharey(axes[0])
        axes[0].autoscale()
        axes[0].set_ylabel(results.quantity)
        add_legend(figure, axes[0])
        save_figure(figure, folder, f"{record['command']}_{curve}")
    if "snapshot" in record:
        _draw_snapshot(record, folder)


def draw_panel(axes: Axes, results: Measured, curve: str, points: list[Record]) -> None:
    """Each method's line through the `points` of a curve."""
    for method, label in results.labels.items():
        x = [_x(results, curve, point, method) for point in points]
        values = [results.value(point, method) for point in points]
        draw_curve(axes, x, values, label, **_style(results, method))
    axes.set_xlabel(_X_LABELS[curve])


def _x(results: Measured, curve: str, point: Record, method: str) -> float:
    if curve == "bits":
        return results.feedback_bits(point, method) or 0
    return point["snr"] if curve == "snr" else 100 * results.spent(point, method)


def _style(results: Measured, method: str) -> dict[str, Any]:
    """A colour for each estimator and a line for each scheme; bounds are thin and grey."""
    scheme = results.record["methods"][method]["scheme"]
    estimator = method.removesuffix(f"@{scheme}")
    if estimator in _BOUNDS:
        return {"color": _BOUNDS[estimator], "linestyle": _LINES[scheme], "linewidth": 1}
    present = dict.fromkeys(name.rsplit("@", 1)[0] for name in results.labels)
    order = [name if name in present else None for name in _FAMILIAR]
    for name in present:
        if name not in order and name not in _BOUNDS:
            slot = order.index(None) if None in order else len(order)
            order[slot : slot + 1] = [name]
    index = order.index(estimator)
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "markerfacecolor": None if scheme == "joint" else "white",
        "linestyle": _LINES[scheme],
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
