"""The codec's weights as an .npz file of 16-bit integers, which is read without unpickling.

The file has a `kind`, a `format_version`, a SHA-256 `checksum` of the weights, `metadata` as JSON,
and one array for each parameter of `PursuitNetwork`, in units of 2⁻¹².

The version covers everything that a decoder computes. Any change to that needs a new version, and
the old decoder and its weights must stay, or stored reports can no longer be read.
"""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcsi.atomic import atomic_write
from torchcsi.checks import InputError, require
from torchcsi.feedback.pursuit.network import PursuitNetwork

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("weights.npz")
TRAINING_COMMAND = "python train/codec.py --model pursuit"

_KIND = "torchcsi pursuit codec"
_UNITS = 2**12  # in a weight of 1
_MOST_BYTES = 2**24  # unpacked; a larger file is not read
_ID_DIGITS = 16


class PursuitWeights(NamedTuple):
    """A `network` in double precision, the `identifier` that reports name, and its `metadata`."""

    network: PursuitNetwork
    identifier: str
    metadata: dict[str, Any]


def save_weights(network: PursuitNetwork, path: Path, metadata: dict[str, Any]) -> None:
    """Round the weights of `network`, and write them atomically."""
    arrays = {}
    for name, values in network.state_dict().items():
        require(values.isfinite().all(), f"the training diverged: {name} is not finite")
        whole = (values * _UNITS).round().clamp(-(2**15), 2**15 - 1)
        arrays[name] = whole.numpy(force=True).astype("<i2")
    header: dict[str, Any] = {
        "kind": _KIND,
        "format_version": FORMAT_VERSION,
        "checksum": _checksum(arrays),
        "metadata": json.dumps(metadata),
    }
    with atomic_write(path) as file:
        np.savez_compressed(file, **header, **arrays)


def load_weights(path: Path = SHIPPED) -> PursuitWeights:
    """The weights in `path`."""
    stored = _read(path)
    advice = f"Copy the file again, or make one with `{TRAINING_COMMAND}`"
    network = PursuitNetwork().double().requires_grad_(False)
    arrays = {}
    for name, parameter in network.state_dict().items():
        found = np.asarray(stored.get(name, ""))
        require(
            found.shape == parameter.shape and found.dtype == np.dtype("<i2"),
            f"{path} is damaged: {name!r} must be int16 of shape {list(parameter.shape)}. {advice}",
        )
        arrays[name] = found
        parameter.copy_(torch.from_numpy(found.astype(np.float64)) / _UNITS)
    checksum = _checksum(arrays)
    require(
        str(stored.get("checksum")) == checksum,
        f"{path} is damaged: its weights do not match its checksum. {advice}",
    )
    try:
        metadata = dict(json.loads(str(stored.get("metadata"))))
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged: its metadata is not JSON. {advice}") from None
    return PursuitWeights(network=network, identifier=checksum[:_ID_DIGITS], metadata=metadata)


def _read(path: Path) -> dict[str, Any]:
    """The arrays of a file of this kind and version."""
    require(path.is_file(), f"the weights {path} are not a file")
    try:
        with zipfile.ZipFile(path) as archive:
            is_small = sum(member.file_size for member in archive.infolist()) <= _MOST_BYTES
        with np.load(path, allow_pickle=False) as file:
            stored = dict(file) if is_small and str(file.get("kind")) == _KIND else {}
    except Exception as error:  # the parsers raise many kinds on a damaged file
        raise InputError(
            f"{path} is damaged, or is not an .npz file of weights ({error}). Copy the file again"
        ) from None
    require(
        stored,
        f"{path} does not hold weights of the pursuit codec; `{TRAINING_COMMAND}` makes them",
    )
    version = str(stored.get("format_version"))
    require(
        version == str(FORMAT_VERSION),
        f"{path} has weights of format {version}, but this torchcsi reads format {FORMAT_VERSION}. "
        "Use the release that wrote it, or a later one",
    )
    return stored


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(f"{_KIND} {FORMAT_VERSION}".encode())
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
