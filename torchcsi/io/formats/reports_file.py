"""The output of `torchcsi encode`: the bits, and the settings that a decoder needs."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from torchcsi.atomic import atomic_write
from torchcsi.checks import require
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.variables import readable
from torchcsi.io.user_files.ports import STANDARD_ORDER

FORMAT_VERSION = 2

_TYPES: dict[str, Any] = {
    "codec": str,
    "array": str,
    "subbands": int,
    "bits": int | None,
    "ahead": int,
    "refresh": int | None,
}
# Format 2 adds these settings, each with its type and what format 1 meant.
_ADDED: dict[str, tuple[Any, Any]] = {
    "rank": (str | None, None),
    "bandwidth_part": (list | None, None),
    "subband_cqi": (bool, False),
    "intervals": (int, 1),
    "window": (int, 2),
    "port_order": (str, STANDARD_ORDER),
}


def _checksum(bits: np.ndarray, values: list[Any]) -> str:
    text = json.dumps([bits.shape, values])
    return hashlib.sha256(text.encode() + bits.tobytes()).hexdigest()[:16]


def write_reports(path: Path, arrays: dict[str, Any], settings: dict[str, Any]) -> None:
    """Write `bits`, or `part1`, `part2` and `part2_length`, each [batch, slot, ·]."""
    bits = np.concatenate([arrays[x] for x in ("bits", "part1", "part2") if x in arrays], 2)
    checksum = _checksum(bits, [settings[name] for name in (*_TYPES, *_ADDED)])
    text = json.dumps({**settings, "checksum": checksum})
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays, settings=text, format_version=FORMAT_VERSION)


def read_reports(file: ArrayFile) -> tuple[np.ndarray, dict[str, Any]]:
    """The bits, with both parts in one row, and the settings, if they are as they were written."""
    path = file.path
    file.require_version("file of reports", FORMAT_VERSION)
    require(
        "settings" in file, f"{path} is not the output of torchcsi encode: it holds {file.contents}"
    )
    with readable(path):
        names = ("part1", "part2") if "part1" in file else ("bits",)
        bits = np.concatenate([file[name].read() for name in names], -1)
        settings = dict(json.loads(file.variables["settings"].read().item()))
    types = dict(_TYPES)
    if "rank" in settings:
        types |= {name: kind for name, (kind, _) in _ADDED.items()}
    require(
        bits.ndim == 3
        and all(isinstance(settings.get(name, ...), kind) for name, kind in types.items())
        and settings.get("checksum") == _checksum(bits, [settings[name] for name in types]),
        f"{path} was altered or cut short: its bits and settings do not match their checksum",
    )
    return bits, {name: old for name, (_, old) in _ADDED.items()} | {x: settings[x] for x in types}
