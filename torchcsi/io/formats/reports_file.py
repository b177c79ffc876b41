"""The output of `torchcsi encode`: the bits, and the settings that a decoder needs."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from torchcsi.atomic import atomic_write
from torchcsi.checks import require
from torchcsi.feedback.subbands import BandwidthPart
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.variables import readable
from torchcsi.io.user_files.ports import STANDARD_ORDER

FORMAT_VERSION = 3

# By format, how many of the settings it stores. Each format adds to those of the one before.
_NUM_SETTINGS = {1: 6, 2: 12, 3: 16}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReportSettings:
    """How a file's reports were made. Most are arguments of `Encoder`.

    The checksum covers the fields in this order, so new ones go last. A default is what a file of
    an older format meant.

    Attributes:
        subbands: the number of precoders over the band.
        bandwidth_part: the arguments of a `BandwidthPart`, if the subbands are the standard's.
        port_order: of the ports in the file of channels.
        weights_id: names the weights of a trained codec.
    """

    codec: str
    array: str
    subbands: int
    bits: int | None
    ahead: int
    refresh: int | None

    rank: str | None = None
    bandwidth_part: list | None = None
    subband_cqi: bool = False
    intervals: int = 1
    window: int = 2
    port_order: str = STANDARD_ORDER

    wideband_pmi: bool = False
    pucch: bool = False
    cqi_table: int = 2
    weights_id: str | None = None

    def shared_arguments(self) -> dict[str, Any]:
        """The keywords that `Encoder` and `Decoder` both take."""
        arguments = dataclasses.asdict(self)
        for name in ("ahead", "bandwidth_part", "port_order", "weights_id"):
            del arguments[name]
        if self.bandwidth_part:
            arguments["subbands"] = BandwidthPart(*self.bandwidth_part)
        return arguments


def write_reports(path: Path, arrays: dict[str, Any], settings: ReportSettings) -> None:
    """Write `bits`, or `part1`, `part2` and `part2_length`, each with the axes [UE, slot, ...]."""
    bits = np.concatenate([arrays[name] for name in _bit_arrays(arrays)], -1)
    values = dataclasses.asdict(settings)
    text = json.dumps({**values, "checksum": _checksum(bits, values)})
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays, settings=text, format_version=FORMAT_VERSION)


def read_reports(file: ArrayFile) -> tuple[np.ndarray, ReportSettings]:
    """The bits [UE, slot, bit] with both parts in one row, and the settings.

    A file whose bits or settings are not as they were written is refused.
    """
    path = file.path
    file.require_version("file of reports", FORMAT_VERSION)
    require(
        "settings" in file, f"{path} is not the output of torchcsi encode: it holds {file.contents}"
    )
    version = file.integer("format_version") if "format_version" in file else 1
    with readable(path):
        bits = np.concatenate([file[name].read() for name in _bit_arrays(file)], -1)
        stored = dict(json.loads(file.variables["settings"].read().item()))

    fields = dataclasses.fields(ReportSettings)[: _NUM_SETTINGS[version]]
    types: dict[str, Any] = {field.name: field.type for field in fields}
    values = {name: stored[name] for name in types if name in stored}
    require(
        bits.ndim == 3
        and all(name in values and isinstance(values[name], types[name]) for name in types)
        and stored.get("checksum") == _checksum(bits, values),
        f"{path} was altered or cut short: its bits and settings do not match their checksum",
    )
    return bits, ReportSettings(**values)


def _bit_arrays(arrays: dict[str, Any] | ArrayFile) -> tuple[str, ...]:
    return ("part1", "part2") if "part1" in arrays else ("bits",)


def _checksum(bits: np.ndarray, settings: dict[str, Any]) -> str:
    text = json.dumps([bits.shape, list(settings.values())])
    return hashlib.sha256(text.encode() + bits.tobytes()).hexdigest()[:16]
