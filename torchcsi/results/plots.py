"""The look of all figures, and how they are saved. Matplotlib's global state is not touched."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcsi.atomic import atomic_write
from torchcsi.metrics.intervals import Interval

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C510A")
MARKERS = "osD^vPX*"


def literal(text: str) -> str:
    """`text` such that Matplotlib does not read it as a formula."""
    return text.replace("$", r"\$")


def legend_label(text: str) -> str:
    """The space keeps a label that starts with an underscore in the legend."""
    return f" {literal(text)}"


def new_figure(
    title: str, rows: int = 1, columns: int = 1, size: tuple[float, float] = (9.5, 5)
) -> tuple[Figure, list[Axes]]:
    """A titled figure of `size` inches and its axes."""
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(literal(title), fontsize=11, x=0.02, ha="left")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_curve(
    axes: Axes, x: Sequence[float], intervals: Sequence[Interval], label: str, **style: Any
) -> None:
    """A line with its 95% intervals as error bars."""
    value, low, high = np.array(intervals, dtype=float).T
    (line,) = axes.plot(x, value, label=legend_label(label), markersize=4.5, **style)
    axes.vlines(x, low, high, color=line.get_color(), linewidth=1, alpha=0.6)


def add_legend(figure: Figure, axes: Axes) -> None:
    """The legend of `axes`, to the right of the figure."""
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside right center", frameon=False, fontsize=9, handlelength=3)


def save_figure(figure: Figure, folder: Path, name: str) -> None:
    """Write `name`.png and `name`.pdf."""
    for suffix in ("png", "pdf"):
        with atomic_write(folder / f"{name}.{suffix}") as file:
            figure.savefig(file, format=suffix, dpi=130)
