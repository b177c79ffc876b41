"""A comparison's record as rows, and those as the lines of its curves."""

from math import log10
from statistics import fmean

from torchcsi.io.formats.records import Record
from torchcsi.metrics.intervals import Interval
from torchcsi.metrics.summary import Blocking, Samples, sample_key

ENDS = ("", "_low", "_high")

# Each command's released names for columns that now have one name everywhere.
_RELEASED = {
    "rate": {"rate": "sum_rate"},
    "feedback": {"bits": "feedback_bits", "rate": "net_rate", "gain": "sgcs_gap"},
    "comparison": {"design": "label", "gain_db": "gap_db"},
}

Lines = dict[str, list[Record]]


def column(metric: str, gap: bool = False) -> str:
    """Of a metric's value, or of its paired gap to the reference method."""
    if metric == "nmse":
        return "gap_db" if gap else "nmse_db"
    return f"{metric}_gap" if gap else metric


def interval(row: Record, name: str) -> Interval | None:
    """The column `name` with its limits, if the row has it."""
    return Interval(*(row[name + end] for end in ENDS)) if name in row else None


def rows_at(record: Record, point: Record) -> list[Record]:
    """A row for each method that ran at the point."""
    return [_row(record, point, name) for name in record["methods"] if name in point["samples"]]


def _row(record: Record, point: Record, name: str) -> Record:
    method, samples = record["methods"][name], point["samples"][name]
    first, metric = next(iter(record["metrics"].items()))
    trials = len(samples.get("error", ())) or len(samples[sample_key(first)]) * metric["group"]
    row = {"method": name, "label": method["label"], "snr_db": point["snr"]}
    if "columns" in method:
        bits, period = (
            round(fmean(samples["bits"])),
            method["period"] * record["settings"]["slot_seconds"],
        )
        row |= {**method["columns"], "feedback_bits": bits, "speed": point["speed"]}
        row |= {"period_ms": 1e3 * period, "kbit_per_s": bits / period / 1e3}
    else:
        spent = fmean(samples["overhead"], samples.get("weight")) if "error" in samples else None
        row |= {"overhead": point["overhead"], "overhead_spent": spent, "bits": point["bits"]}
        pilots = round(overhead(row, method) * record["num_subcarriers"])
        row["feedback_bits"] = point["bits"] and 2 * point["bits"] * pilots
    row["trials"] = trials
    if "error" in samples:
        row["expected_db"] = _expected_db(samples)
    for key, found in _intervals(record, point, name).items():
        row |= {key + end: value for end, value in zip(ENDS, found, strict=True)}
    for old, new in _RELEASED.get(record["command"], {}).items():
        row |= {old + end: row[new + end] for end in ENDS if new + end in row}
    return row


def _intervals(record: Record, point: Record, name: str) -> dict[str, Interval]:
    method, samples, found = record["methods"][name], point["samples"][name], {}
    rival = point["samples"].get(method["reference"])
    for metric in dict.fromkeys([*record["metrics"], "nmse"]):
        key = "error" if metric == "nmse" else sample_key(metric)
        described = record["metrics"].get(metric, {"group": 1})
        blocking = Blocking(record["block_trials"], record["num_channels"], described["group"])
        if key in samples and metric in record["metrics"]:
            found[column(metric)] = blocking.of(samples, metric).within(*described["limits"])
        if key in samples and rival is not None and key in rival:
            found[column(metric, True)] = blocking.gap(samples, rival, metric)
    return found


def _expected_db(samples: Samples) -> float | None:
    """The NMSE that a method reported of itself, if it did in every trial."""
    expected, energy = samples.get("expected", []), samples["energy"]
    whole = len(expected) == len(energy) and min(sum(expected), sum(energy)) > 0
    return 10 * log10(sum(expected) / sum(energy)) if whole else None


def overhead(row: Record, method: Record) -> float:
    """The overhead that a method used; only the adaptive scheme chooses its own."""
    return row["overhead_spent" if method["scheme"] == "adaptive" else "overhead"]


def panels(record: Record, curve: str) -> dict[str, Lines]:
    """A curve's rows by line, and its lines by a description of what they hold fixed."""
    found: dict[str, Lines] = {}
    for point in (record["points"][number] for number in record["curves"][curve]):
        for row in rows_at(record, point):
            if curve not in record["methods"][row["method"]].get("curves", [curve]):
                continue
            label = row["label"] if "codec" in row else row["method"]
            if "codec" in row and curve != "bits" and row["budget"]:
                label += f", {row['budget']} bits"
            if "codec" in row and curve != "period" and record["settings"].get("periods"):
                label += f", every {row['period_ms']:g} ms"
            found.setdefault(_held_fixed(row, curve), {}).setdefault(label, []).append(row)
    return found


def _held_fixed(row: Record, curve: str) -> str:
    fixed = {"snr": f"{row['snr_db']:g} dB SNR"}
    if "codec" in row:
        fixed["age"] = {0: "used at once", 1: "used one slot later"}.get(
            row["age"], f"used {row['age']} slots later"
        )
        if row["speed"] is not None:
            fixed["speed"] = f"{row['speed']:g} km/h"
    else:
        fixed = {"overhead": f"{100 * row['overhead']:.3g}% overhead", **fixed}
        fixed["bits"] = "analog feedback" if row["bits"] is None else f"{row['bits']} bits"
    return ", ".join(text for name, text in fixed.items() if name != curve)
