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

FORMAT_VERSION = 1

_TYPES: dict[str, Any] = {
    "codec": str,
    "array": str,
    "subbands": int,
    "bits": int,
    "ahead": int,
    "refresh": int | None,
}


def _checksum(bits: np.ndarray, settings: dict[str, Any]) -> str:
    text = json.dumps([bits.shape, [settings.get(name) for name in _TYPES]])
    return hashlib.sha256(text.encode() + bits.tobytes()).hexdigest()[:16]


def write_reports(path: Path, bits: np.ndarray, settings: dict[str, Any]) -> None:
    """Write `bits` [batch, slot, bit] atomically."""
    text = json.dumps({**settings, "checksum": _checksum(bits, settings)})
    with atomic_write(path) as file:
        np.savez_compressed(file, bits=bits, settings=text, format_version=FORMAT_VERSION)


def read_reports(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    """The bits and the settings, if they are as they were written."""
    file = ArrayFile(path)
    file.require_version("file of reports", FORMAT_VERSION)
    require(
        "settings" in file, f"{path} is not the output of torchcsi encode: it holds {file.contents}"
    )
    bits = file["bits"].read()
    with readable(path):
        settings = dict(json.loads(file.variables["settings"].read().item()))
    require(
        bits.ndim == 3
        and all(isinstance(settings.get(name, ...), kind) for name, kind in _TYPES.items())
        and settings.get("checksum") == _checksum(bits, settings),
        f"{path} was altered or cut short: its bits and settings do not match their checksum",
    )
    return bits, {name: settings[name] for name in _TYPES}
