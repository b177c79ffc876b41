"""Empirical distribution functions (CDFs) of the UEs' results, as 3GPP's studies show them."""

import math
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from torchcsi.io.formats.records import Record
from torchcsi.results.curves import held_fixed, line_name, shown_on
from torchcsi.results.plots import legend_label, literal, new_figure, save_figure
from torchcsi.results.rows import rows_at
from torchcsi.results.styles import style_of

_DASHES = ("-", "--", ":", "-.")
_MOST_COLUMNS = 3


class _Panel(NamedTuple):
    title: str
    point: Record
    rows: list[Record]


def draw_cdfs(record: Record, folder: Path) -> None:
    """Write COMMAND_cdf_KEY for each key of the samples that the record's "cdfs" name."""
    if not record.get("cdfs"):
        return
    panels = _panels(record)
    num_columns = min(len(panels), _MOST_COLUMNS)
    if len(panels) == 4:
        num_columns = 2  # a square, in place of three and one
    num_rows = math.ceil(len(panels) / num_columns)
    for key, axis_label in record["cdfs"].items():
        size = (max(7, 4.8 * num_columns), 0.5 + 3.8 * num_rows)
        figure, all_axes = new_figure(record["description"], num_rows, num_columns, size)
        for axes, panel in zip(all_axes, panels, strict=False):
            _draw_panel(axes, record, panel, key)
            axes.set(xlabel=literal(axis_label), ylabel="CDF", ylim=(0, 1.01))
            if axes is not all_axes[0]:
                axes.sharex(all_axes[0])
        all_axes[0].autoscale(axis="x")
        for axes in all_axes[len(panels) :]:
            axes.remove()
        save_figure(figure, folder, f"{record['command']}_cdf_{key}")


def _draw_panel(axes: Axes, record: Record, panel: _Panel, key: str) -> None:
    lines_of_codec: Counter[str] = Counter()
    for row in panel.rows:
        values = np.array(panel.point["samples"][row["method"]].get(key, []), dtype=float)
        values = values[np.isfinite(values)]
        if len(values) == 0:
            continue
        style = style_of(record, row["method"])
        dashes = _DASHES[lines_of_codec[row["codec"]] % len(_DASHES)]
        lines_of_codec[row["codec"]] += 1
        name = line_name(record, row, "bits")
        if row["feedback_bits"]:
            name += f", {row['feedback_bits']:.0f} bits"
        axes.ecdf(
            values,
            label=legend_label(name),
            color=style["color"],
            linewidth=style.get("linewidth", 1.5),
            linestyle=dashes,
        )
    axes.set_title(literal(panel.title), fontsize=10)
    if lines_of_codec:
        axes.legend(fontsize=8, frameon=False)


def _panels(record: Record) -> list[_Panel]:
    """A panel for each point or, where codecs are compared at several budgets, for each budget.

    The other methods, such as Type I and the unquantised bound, are in all of a point's panels.
    """
    panels = []
    for number in record["curves"].get("bits", range(len(record["points"]))):
        point = record["points"][number]
        rows = [row for row in rows_at(record, point) if shown_on(record, row, "bits")]
        conditions = point.get("label") or held_fixed(rows[0], "bits")

        swept = _codecs_with_several_budgets(rows)
        budgets = _shared_budgets([row for row in rows if row["codec"] in swept])
        if not budgets:
            panels.append(_Panel(conditions, point, rows))
        for budget in budgets:
            of_other_panels = set(budgets) - {budget}
            shown = [
                row
                for row in rows
                if row["codec"] not in swept or row["budget"] not in of_other_panels
            ]
            panels.append(_Panel(f"Up to {budget} bits; {conditions}", point, shown))
    return panels


def _codecs_with_several_budgets(rows: list[Record]) -> set[str]:
    pairs = {(row["codec"], row["budget"]) for row in rows}
    budgets_per_codec = Counter(codec for codec, _ in pairs)
    return {codec for codec, count in budgets_per_codec.items() if count > 1}


def _shared_budgets(rows: list[Record]) -> list[int]:
    """The budgets at which at least two codecs ran, in rising order."""
    pairs = {(row["codec"], row["budget"]) for row in rows}
    codecs_per_budget = Counter(budget for _, budget in pairs)
    return sorted(budget for budget, count in codecs_per_budget.items() if count > 1)
