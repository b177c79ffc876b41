"""The tables and figures of a comparison of codecs."""

from pathlib import Path

from torchcsi.io.formats.records import Record
from torchcsi.metrics.intervals import Interval
from torchcsi.reports.plots import COLOURS, MARKERS, add_legend, draw_curve, new_figure, save_figure
from torchcsi.reports.tables import table

_LABELS = {
    "predictive": "Predictive codec",
    "etype2": "eType II",
    "type1": "Type I",
    "echo": "Echo, angle-delay",
    "unquantised": "Unquantised directions",
}


def _interval(row: Record, name: str) -> Interval:
    return Interval(*(float(row[name + end] or 0) for end in ("", "_low", "_high")))


def _label(row: Record) -> str:
    label = _LABELS.get(row["codec"], row["codec"].rsplit(":", 1)[-1])
    return label + ", predicted" * row["predicts"]


def feedback_table(record: Record) -> str:
    """A line for each row of the results."""
    header = ["feedback", "bits", "km/h", "slots late", "SGCS", "less eType II's", "net bit/s/Hz"]
    cells = [
        [
            _label(row),
            str(row["bits"] or ""),
            "" if row["speed"] is None else f"{row['speed']:g}",
            str(row["age"]),
            _interval(row, "sgcs").text(3),
            _interval(row, "gain").text(3) if "gain" in row else "",
            _interval(row, "rate").text(1),
        ]
        for row in record["results"]
    ]
    return table(
        f"{record['description']}; 95% intervals over users, pilots and noise", header, cells
    )


def draw_feedback(record: Record, folder: Path) -> None:
    """Write feedback_bits and feedback_rate, and feedback_speed if there are several speeds."""
    rows, age = record["results"], record["settings"]["ahead"]
    fresh = [x for x in rows if x["speed"] == rows[0]["speed"] and x["age"] == 0]
    late = [x for x in rows if x["age"] == age] if len({x["speed"] for x in rows}) > 1 else []
    figures = {
        "bits": (fresh, "sgcs", "SGCS"),
        "rate": (fresh, "rate", "Sum rate of 4 users, net of pilots (bit/s/Hz)"),
        "speed": (
            late,
            "sgcs",
            f"SGCS, {age} slots after the report"
            if age != 1
            else "SGCS, one slot after the report",
        ),
    }
    codecs = list(dict.fromkeys([*_LABELS, *(x["codec"] for x in rows)]))
    for name, (chosen, quantity, title) in figures.items():
        if not chosen:
            continue
        by_speed, speed = name == "speed", rows[0]["speed"]
        at = "" if by_speed or speed is None else f", {speed:g} km/h"
        figure, (axes,) = new_figure(record["description"] + at, size=(9, 4.4))
        lines: dict[str, list[Record]] = {}
        for row in chosen:
            budget = f", {row['budget']} bits" if by_speed and row["bits"] else ""
            lines.setdefault(_label(row) + budget, []).append(row)
        for label, line in lines.items():
            index, values = codecs.index(line[0]["codec"]), [_interval(x, quantity) for x in line]
            style = {"color": COLOURS[index % len(COLOURS)], "linestyle": "-"}
            if line[0]["codec"] == "unquantised":
                style["color"] = "0.4"
            if by_speed and not line[0]["predicts"]:
                style["linestyle"] = ":"
            if not by_speed and not line[0]["bits"]:
                axes.axhline(values[0].value, label=f" {label}", linewidth=1, color="0.4")
                continue
            x = [row["speed" if by_speed else "bits"] for row in line]
            draw_curve(axes, x, values, label, marker=MARKERS[index % len(MARKERS)], **style)
        axes.set(xlabel="Speed (km/h)" if by_speed else "Uplink bits a report", ylabel=title)
        add_legend(figure, axes)
        save_figure(figure, folder, f"feedback_{name}")
