"""A comparison's record as rows. Every command's rows have the same columns."""

import math
from statistics import fmean

from torchcsi.io.formats.records import Record
from torchcsi.metrics.intervals import Interval
from torchcsi.metrics.summary import Blocking, Samples, sample_key

COLUMNS = (
    "method",  # its unique name
    "label",
    "kind",  # the estimator or the codec behind the label
    "scheme",  # of an estimator: joint, conventional, differential, ...
    "reference",  # the method to which the row's paired gaps are taken
    "snr_db",
    "speed",  # in km/h
    "overhead",  # the pilots' share of the subcarriers, as asked for
    "overhead_spent",
    "pilot_elements",  # downlink resource elements per slot
    "sounding_elements",  # uplink resource elements per slot
    "quantiser_bits",  # per real value of an echoed pilot
    "codec",
    "budget",  # the most bits of a report's PMI
    "feedback_bits",  # of one report
    "period_ms",
    "kbit_per_s",
    "age",  # slots from a measurement to its use
    "predicts",
    "trials",
)
"""Every row has these, with None where one does not apply, and its metrics beside them."""

ENDS = ("", "_low", "_high")
"""A metric has three columns: its value and the ends of its 95% interval."""

# For each command, the names under which some columns were released, and their present names.
# Rows carry both, so that programs which read them keep working.
_RELEASED_NAMES = {
    "nmse": {"bits": "quantiser_bits"},
    "rate": {"bits": "quantiser_bits", "rate": "sum_rate"},
    "feedback": {"bits": "feedback_bits", "rate": "net_rate", "gain": "sgcs_gap"},
    "comparison": {"bits": "quantiser_bits", "design": "label", "gain_db": "gap_db"},
}


def column(metric: str, gap: bool = False) -> str:
    """The column of a metric's value, or of its paired gap to the reference method."""
    if metric == "nmse":
        return "gap_db" if gap else "nmse_db"
    return f"{metric}_gap" if gap else metric


def interval(row: Record, name: str) -> Interval | None:
    """The column `name` with its limits, which are NaN if it has none. None if the row lacks it."""
    if row.get(name) is None:
        return None
    values = [row.get(name + end) for end in ENDS]
    return Interval(*(math.nan if value is None else value for value in values))


def overhead_used(row: Record) -> float:
    """The overhead that was asked for or, for the adaptive scheme, the one that it chose."""
    return row["overhead_spent" if row["scheme"] == "adaptive" else "overhead"]


def all_rows(record: Record) -> list[Record]:
    return [row for point in record["points"] for row in rows_at(record, point)]


def rows_at(record: Record, point: Record) -> list[Record]:
    """A row for each method that ran at the point."""
    return [_row(record, point, name) for name in record["methods"] if name in point["samples"]]


def _row(record: Record, point: Record, name: str) -> Record:
    method = record["methods"][name]
    row = dict.fromkeys(COLUMNS)
    row["method"] = name
    row["label"] = method["label"]
    row["reference"] = method["reference"] if method["reference"] in point["samples"] else None
    row["snr_db"] = point.get("snr")
    row["speed"] = point.get("speed")
    row |= method.get("columns", {}) | point.get("columns", {})
    row["kind"] = method.get("kind") or row["codec"] or name.rsplit("@", 1)[0]

    if "summary" in point:  # the network works out its own intervals
        measured = point["summary"][name]
    elif "columns" in method:  # a method that sends CSI reports
        measured = _cost_of_reports(record, point, name) | _scores(record, point, name)
    else:  # an estimator on echoed pilots
        measured = _cost_of_pilots(record, point, name) | _scores(record, point, name)
    for key, value in measured.items():
        if isinstance(value, list | tuple):  # a value with the ends of its interval
            row |= {key + end: number for end, number in zip(ENDS, value, strict=True)}
        else:
            row[key] = value

    for old, new in _RELEASED_NAMES.get(record["command"], {}).items():
        row |= {old + end: row[new + end] for end in ENDS if new + end in row}
    return row


def _cost_of_reports(record: Record, point: Record, name: str) -> Record:
    samples = point["samples"][name]
    bits = round(fmean(samples["bits"]))
    period_seconds = record["methods"][name]["period"] * record["settings"]["slot_seconds"]
    cost = {
        "feedback_bits": bits,
        "period_ms": 1e3 * period_seconds,
        "kbit_per_s": bits / period_seconds / 1e3,
    }
    for key in ("pilot_elements", "sounding_elements"):
        if key in samples:
            cost[key] = fmean(samples[key])
    return cost


def _cost_of_pilots(record: Record, point: Record, name: str) -> Record:
    samples = point["samples"][name]
    cost = {
        "scheme": record["methods"][name]["scheme"],
        "overhead": point["overhead"],
        "overhead_spent": None,
        "quantiser_bits": point["bits"],
        "age": record["settings"].get("ahead", 0),
    }
    if "error" in samples:  # the bound of a perfectly known channel has none, and sends no pilots
        cost["overhead_spent"] = fmean(samples["overhead"], samples.get("weight"))
        cost["pilot_elements"] = cost["overhead_spent"] * record["num_subcarriers"]
        cost["predicts"] = bool(cost["age"] and record["settings"].get("predict"))
        cost["expected_db"] = _expected_db(samples)
    if point["bits"]:
        num_pilots = round(overhead_used(cost) * record["num_subcarriers"])
        cost["feedback_bits"] = 2 * point["bits"] * num_pilots  # real and imaginary parts
    return cost


def _expected_db(samples: Samples) -> float | None:
    """The NMSE that a method reported of itself, if it did in every trial."""
    expected = samples.get("expected", [])
    energy = samples["energy"]
    if len(expected) != len(energy) or sum(expected) <= 0 or sum(energy) <= 0:
        return None
    return 10 * math.log10(sum(expected) / sum(energy))


def _scores(record: Record, point: Record, name: str) -> Record:
    """The number of trials, and an `Interval` for each metric and for each paired gap."""
    samples = point["samples"][name]
    rival = point["samples"].get(record["methods"][name]["reference"], {})
    scores: Record = {"trials": _num_trials(record, samples)}
    # A sweep of rates has the errors too, and reports their paired gap.
    for metric in dict.fromkeys([*record["metrics"], "nmse"]):
        key = "error" if metric == "nmse" else sample_key(metric)
        if key not in samples:
            continue
        described = record["metrics"].get(metric)
        group = 1 if described is None else described["group"]
        blocking = Blocking(record["block_trials"], record["num_channels"], group)
        if described is not None:
            scores[column(metric)] = blocking.of(samples, metric).within(*described["limits"])
        if key in rival:
            scores[column(metric, gap=True)] = blocking.gap(samples, rival, metric)
    return scores


def _num_trials(record: Record, samples: Samples) -> int:
    if "error" in samples:
        return len(samples["error"])
    metric = next(iter(record["metrics"]))
    return len(samples[sample_key(metric)]) * record["metrics"][metric]["group"]
