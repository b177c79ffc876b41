"""The JSON results of a comparison. Older formats are brought up to date as they are read.

Every command writes one kind of record, with these keys:
    command, description, notes, settings, seed, versions, device, workers: what was run, and how.
    metrics: by name, a "label" and the "digits" to show. Where the rows are to be worked out from
        the samples, also its "limits" and the "group" of trials that one sample stands for.
    methods: by name, a "label", the "reference" method of its paired gaps, and optionally the
        "curves" that show it and a "scheme" for its line's style. A method that sends reports also
        has "columns" for its rows, its "period" in slots, and the "kind" of codec behind its label.
    points: for each, its conditions ("snr", "overhead", "bits", "speed") and each method's
        "samples". A point may bring its own "summary": by method and column, a number or
        [value, low, high]. It may then bring "columns" for its rows and a "label" too.
    curves: by name, the numbers of its points.
    cdfs: by the key of the samples, the axis label of a CDF to draw.
    coverage: optional; a sentence on what the intervals cover.
    results: the rows, for other programs to read. torchcsi works them out anew.
"""

from pathlib import Path

from torchcsi.checks import require
from torchcsi.io.containers.variables import readable
from torchcsi.io.formats.records import Record, read_json
from torchcsi.metrics.registry import METRICS

_USERS_OF_FORMAT_2 = 4
_LABELS_OF_FORMAT_2 = {
    "type1": "Type I",
    "etype2": "eType II",
    "predictive": "Predictive codec",
    "echo": "Echo, angle-delay",
    "unquantised": "Unquantised directions",
}


def describe_metrics(names: list[str], users: int) -> Record:
    """What a table needs to know of each metric, so that results open without the registry."""
    found: Record = {}
    for name in names:
        if name == "nmse":
            found[name] = {"label": "NMSE (dB)", "digits": 1, "limits": [None, None], "group": 1}
            continue
        spec = METRICS[name]
        found[name] = {
            "label": spec.label.replace("{users}", str(users)),
            "digits": spec.digits,
            "limits": list(spec.limits),
            "group": users if spec.grouped else 1,
        }
    return found


def usual_cdfs(command: str, metrics: Record) -> dict[str, str]:
    """`feedback` draws the distribution over the UEs of the SGCS and of the throughput."""
    if command != "feedback":
        return {}
    return {name: metrics[name]["label"] for name in ("sgcs", "throughput") if name in metrics}


def read_results(path: Path) -> Record:
    """The record in `path`, in today's format."""
    record = read_json(path, "settings")
    version = record.pop("format_version")
    old_feedback = version == 2 and "samples" in record
    require(
        old_feedback or "points" in record,
        f"{path} does not hold the results of a comparison; open a file such as nmse.json",
    )
    with readable(path):
        if old_feedback:
            record = _from_feedback_format_2(record)
        elif version < 3:
            record = _from_sweep_format_1_or_2(record)
        if version < 4:
            record["cdfs"] = usual_cdfs(record["command"], record["metrics"])
    return record


def _from_sweep_format_1_or_2(record: Record) -> Record:
    settings = record["settings"]
    users = settings["users"]
    block_trials = record.get("block_trials")
    if not block_trials:  # format 1 had up to 24, in whole groups of users
        block_trials = users * max(1, min(24, settings["trials"] + users - 1) // users)
    metrics = ["sum_rate" if record["command"] == "rate" else "nmse"]
    if settings.get("subbands"):
        metrics.append("sgcs")
    for method in record["methods"].values():
        method["reference"] = settings["reference"]
    return record | {
        "block_trials": block_trials,
        "users": users,
        "metrics": describe_metrics(metrics, users),
    }


def _from_feedback_format_2(record: Record) -> Record:
    settings = record["settings"]
    speeds = list(dict.fromkeys(row["speed"] for row in record["results"]))
    methods: Record = {}
    points: list[Record] = []
    for speed, by_method in zip(speeds, record.pop("samples"), strict=True):
        for name, samples in by_method.items():
            samples["net_rate"] = samples.pop("rate")  # it was net of the pilots
            methods[name] = _method_of_format_2(name, at_a_later_speed=bool(points))
        points.append({"snr": settings["snr"], "speed": speed, "samples": by_method})
    return record | {
        "command": "feedback",
        "num_channels": None,
        "block_trials": _USERS_OF_FORMAT_2,
        "slots": settings["slots"],
        "scored_slots": "all",
        "users": _USERS_OF_FORMAT_2,
        "metrics": describe_metrics(["sgcs", "net_rate"], _USERS_OF_FORMAT_2),
        "methods": methods,
        "curves": {"bits": [0], "speed": list(range(len(points)))},
        "points": points,
    }


def _method_of_format_2(name: str, at_a_later_speed: bool) -> Record:
    """Format 2 described a method only by its name, CODEC/BUDGET/AGE/PREDICTS."""
    codec, budget, age, predicts = name.rsplit("/", 3)
    is_late = age != "0"
    is_predicted = predicts == "1"
    label = _LABELS_OF_FORMAT_2.get(codec, codec)
    if ":" in codec:
        label = f"{codec.rsplit(':', 1)[1]} (bits not counted)"
    curves = [] if is_late else ["bits"]
    if is_late or at_a_later_speed:
        curves.append("speed")
    has_rival = codec not in ("etype2", "type1", "echo")
    return {
        "label": f"{label}, predicted" if is_predicted else label,
        "scheme": "stale" if is_late and not is_predicted else "joint",
        "reference": f"etype2/{budget}/{age}/{predicts}" if has_rival else None,
        "curves": curves,
        "columns": {
            "codec": codec,
            "budget": int(budget),
            "age": int(age),
            "predicts": is_predicted,
        },
        "period": 1,
    }
