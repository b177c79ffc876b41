"""The JSON results of a comparison. Older formats are brought up to date as they are read."""

from pathlib import Path

from torchcsi.checks import require
from torchcsi.feedback.registry import CODECS
from torchcsi.io.containers.variables import readable
from torchcsi.io.formats.records import Record, read_json
from torchcsi.metrics.registry import METRICS

ECHO, UNQUANTISED = "echo", "unquantised"
LOOP, BLIND_LOOP, BEAMFORMED = "loop", "loop-without-uplink", "beamformed-ports"

_LABELS = {
    ECHO: "Echo, angle-delay",
    UNQUANTISED: "Unquantised directions",
    LOOP: "Closed loop",
    BLIND_LOOP: "Closed loop, no uplink",
    BEAMFORMED: "Port selection, beamformed",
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


def codec_name(codec: str, budget: int, age: int, predicts: bool, period: int) -> str:
    """A method's name in the results."""
    name = f"{codec}/{budget}/{age}/{predicts:d}"
    return name if period == 1 else f"{name}/every {period}"


def describe_codec(
    codec: str, budget: int, age: int, predicts: bool, period: int, curves: list[str], counted: bool
) -> Record:
    """A codec's entry among the methods. Its paired rival is eType II of equal settings."""
    label = _LABELS.get(codec, codec.rsplit(":", 1)[-1])
    if codec in CODECS:
        label = CODECS[codec].label
    if not counted:
        label += " (bits not counted)"
    rival = codec_name("etype2", budget, age, predicts, period)
    return {
        "label": f"{label}, predicted" if predicts else label,
        "scheme": "stale" if (age or period > 1) and not predicts else "joint",
        "reference": None if codec in ("etype2", "type1", ECHO) else rival,
        "curves": curves,
        "columns": {"codec": codec, "budget": budget, "age": age, "predicts": predicts},
        "period": period,
    }


def read_results(path: Path) -> Record:
    """The record in `path`, in today's format."""
    record = read_json(path, "settings")
    version = record.pop("format_version")
    of_codecs = version == 2 and "samples" in record
    require(of_codecs or "points" in record, f"{path} does not hold the results of a comparison")
    with readable(path):
        if of_codecs:
            return _from_codecs(record)
        return _from_sweep(record) if version < 3 else record


def _from_sweep(record: Record) -> Record:
    """Formats 1 and 2 of `nmse` and `rate`."""
    settings, users = record["settings"], record["settings"]["users"]
    # Format 1 does not record its blocks, which had up to 24 trials in whole groups.
    size = record.get("block_trials") or users * max(
        1, min(24, settings["trials"] + users - 1) // users
    )
    metrics = ["sum_rate" if record["command"] == "rate" else "nmse"]
    if settings.get("subbands"):
        metrics.append("sgcs")
    added = {"reference": settings["reference"]}
    return {
        **record,
        "block_trials": size,
        "users": users,
        "metrics": describe_metrics(metrics, users),
        "methods": {name: {**method, **added} for name, method in record["methods"].items()},
    }


def _from_codecs(record: Record) -> Record:
    """Format 2 of `feedback`, whose "rate" was net of the pilots."""
    settings, users = record["settings"], 4
    speeds = list(dict.fromkeys(row["speed"] for row in record["results"]))
    methods: Record = {}
    points: list[Record] = []
    for speed, found in zip(speeds, record.pop("samples"), strict=True):
        for name, samples in found.items():
            samples["net_rate"] = samples.pop("rate")
            codec, budget, age, predicts = name.rsplit("/", 3)
            curves = []
            if age == "0":
                curves.append("bits")
            if age != "0" or points:
                curves.append("speed")
            entry = (codec, int(budget), int(age), predicts == "1", 1, curves, ":" not in codec)
            methods[name] = describe_codec(*entry)
        points.append({"snr": settings["snr"], "speed": speed, "samples": found})
    return {
        **record,
        "command": "feedback",
        "num_channels": None,
        "block_trials": users,
        "slots": settings["slots"],
        "scored_slots": "all",
        "users": users,
        "metrics": describe_metrics(["sgcs", "net_rate"], users),
        "methods": methods,
        "curves": {"bits": [0], "speed": list(range(len(points)))},
        "points": points,
    }
