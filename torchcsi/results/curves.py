"""The rows of one curve, sorted into the lines and the panels of its tables and figures.

A curve is named after what varies along it: "snr", "overhead", "bits", "speed" or "period". Each
method is a line, and the lines that share their other conditions form a panel.
"""

from torchcsi.io.formats.records import Record
from torchcsi.metrics.summary import smallest_overhead
from torchcsi.results.rows import overhead_used, rows_at

Lines = dict[str, list[Record]]
"""The rows along each line, by the line's name."""


def is_of_reports(row: Record) -> bool:
    """True if the row's method sends CSI reports, and false for an estimator on echoed pilots."""
    return row["codec"] is not None


def panels(record: Record, curve: str) -> dict[str, Lines]:
    """The curve's lines, grouped under a description of the conditions that they hold fixed."""
    found: dict[str, Lines] = {}
    for number in record["curves"][curve]:
        for row in rows_at(record, record["points"][number]):
            if shown_on(record, row, curve):
                lines = found.setdefault(held_fixed(row, curve), {})
                lines.setdefault(line_name(record, row, curve), []).append(row)
    return found


def shown_on(record: Record, row: Record, curve: str) -> bool:
    return curve in record["methods"][row["method"]].get("curves", [curve])


def line_name(record: Record, row: Record, curve: str) -> str:
    """The name of the row's line. It has a codec's budget and period, unless they vary along it."""
    if not is_of_reports(row):
        return row["method"]
    name = row["label"]
    if curve != "bits" and row["budget"]:
        name += f", {row['budget']} bits"
    if curve != "period" and record["settings"].get("periods"):
        name += f", every {row['period_ms']:g} ms"
    return name


def held_fixed(row: Record, curve: str) -> str:
    """The row's conditions in words, without the one that varies along the `curve`."""
    conditions = {}
    if row["overhead"] is not None:
        conditions["overhead"] = f"{100 * row['overhead']:.3g}% overhead"
    snr = row["snr_db"]
    conditions["snr"] = "each UE's own SINR" if snr is None else f"{snr:g} dB SNR"
    if not is_of_reports(row):
        bits = row["quantiser_bits"]
        conditions["bits"] = "analog feedback" if bits is None else f"{bits} bits"
    elif row["age"] is not None:
        usual = {0: "used at once", 1: "used one slot later"}
        conditions["age"] = usual.get(row["age"], f"used {row['age']} slots later")
    if row["speed"] is not None:
        conditions["speed"] = f"{row['speed']:g} km/h"
    return ", ".join(text for name, text in conditions.items() if name != curve)


def smallest_overheads(record: Record) -> dict[str, str]:
    """For each method, the overhead at which it meets the target. Empty without a target."""
    settings = record["settings"]
    is_rate = "target_rate" in settings
    target = settings.get("target_rate" if is_rate else "target_nmse")
    if target is None or "overhead" not in record["curves"]:
        return {}
    name = "sum_rate" if is_rate else "nmse_db"
    sign = -1 if is_rate else 1  # `smallest_overhead` looks for a curve that falls
    (lines,) = panels(record, "overhead").values()
    found = {}
    for method, rows in lines.items():
        if rows[0]["overhead_spent"] is not None:  # the bound of a known channel has no pilots
            curve = [(overhead_used(row), sign * row[name]) for row in rows]
            found[method] = smallest_overhead(curve, sign * target)
    return found
