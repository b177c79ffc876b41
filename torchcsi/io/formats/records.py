"""JSON and CSV records of a run: its settings, versions and results."""

import csv
import dataclasses
import hashlib
import io
import json
import math
import platform
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torchcsi
from torchcsi.atomic import write_text
from torchcsi.checks import require, require_memory
from torchcsi.io.containers.variables import readable
from torchcsi.options import UsualInt

FORMAT_VERSION = 3

Record = dict[str, Any]


def plain(value: Any) -> Any:
    """`value` in JSON's types; NaN and infinity become None."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, UsualInt):
        return int(value)
    return value.as_posix() if isinstance(value, Path) else value


def versions() -> dict[str, str]:
    """Of Python and of the packages that decide a result."""
    found = {name: version(name) for name in ("torch", "numpy", "scipy")}
    return {"torchcsi": torchcsi.__version__, "python": platform.python_version(), **found}


def identity(settings: Mapping[str, Any], ignored: Iterable[str] = ()) -> Record:
    """The settings that decide a result, with a digest in place of each input file's path."""
    fields = {key: value for key, value in settings.items() if key not in ignored}
    return {
        key: _digest(x) if isinstance(x, Path) and x.exists() else plain(x)
        for key, x in fields.items()
    }


def require_same(saved: Record, now: Record, what: str, advice: str) -> None:
    """Refuse to resume `what` under another `identity`, and name the difference."""
    changes = [
        f"{key} was {saved[key]} and is now {now[key]}"
        for key in now
        if key in saved and saved[key] != now[key]
    ]
    require(not changes, f"{what} has other settings: {'; '.join(changes)}. {advice}")


def _digest(path: Path) -> str:
    """Of the size and of evenly spaced pieces, so that a huge file costs little."""
    if path.is_dir():
        listing = sorted((x.name, x.stat().st_size) for x in path.iterdir())
        return f"folder {hashlib.sha256(repr(listing).encode()).hexdigest()[:12]}"
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for start in range(0, size, max(2**20, size // 64)):
            file.seek(start)
            digest.update(file.read(2**20))
    return f"file {digest.hexdigest()[:12]}"


def write_json(path: Path, record: Record) -> None:
    """Write a versioned record atomically."""
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **plain(record)}) + "\n")


def read_json(path: Path, *keys: str) -> Record:
    """Read a record that `write_json` wrote, and that must hold `keys`."""
    require(path.is_file(), f"{path} is not a file")
    require_memory(f"loading {path}", path.stat().st_size)
    with readable(path):
        record = json.loads(path.read_text(encoding="utf-8-sig"))
    require(
        isinstance(record, dict) and all(key in record for key in ("format_version", *keys)),
        f"{path} does not hold torchcsi's results",
    )
    require(
        record["format_version"] in range(1, FORMAT_VERSION + 1),
        f"{path} has format {record['format_version']}; this torchcsi reads up to {FORMAT_VERSION}",
    )
    return record


def write_csv(path: Path, rows: list[Record]) -> None:
    """Write rows atomically. Text that a spreadsheet would run as a formula gets a quote."""

    def cell(value: Any) -> Any:
        risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in row.items()} for row in plain(rows))
    write_text(path, text.getvalue())
