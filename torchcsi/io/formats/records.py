"""JSON and CSV records of a run: its settings, versions and results."""

import csv
import dataclasses
import io
import json
import math
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torchcsi
from torchcsi.atomic import write_text
from torchcsi.checks import require, require_memory
from torchcsi.io.containers.variables import readable
from torchcsi.options import UsualInt

FORMAT_VERSION = 4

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
        f"{path} has format {record['format_version']}; this torchcsi reads up to "
        f"{FORMAT_VERSION}, so install a newer one",
    )
    return record


def write_csv(path: Path, rows: list[Record]) -> None:
    """Write rows atomically. A row that lacks a column leaves its cell empty."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    for row in plain(rows):
        writer.writerow(_cell(row.get(name)) for name in columns)
    write_text(path, text.getvalue())


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a quote in front."""
    if not isinstance(value, str):
        return value
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    return f"'{value}" if is_formula else value
