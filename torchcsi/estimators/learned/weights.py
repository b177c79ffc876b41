"""The learned estimator's weights as an .npz file of plain arrays."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from torchcsi.atomic import atomic_write
from torchcsi.checks import InputError, require

FORMAT_VERSION = 2
SHIPPED = Path(__file__).with_name("weights.npz")

_KIND = "torchcsi learned estimator"
_MOST_BYTES = 2**24


def save_weights(module: nn.Module, path: Path, metadata: dict[str, Any]) -> None:
    """Write what `load_into` reads, atomically."""
    arrays = {name: x.float().numpy(force=True) for name, x in module.state_dict().items()}
    header = {"kind": _KIND, "format_version": FORMAT_VERSION, "metadata": json.dumps(metadata)}
    with atomic_write(path) as file:
        np.savez(file, **header, **arrays)  # type: ignore[arg-type]


def load_into(module: nn.Module, path: Path) -> None:
    """Give `module` the weights in `path`."""
    require(path.is_file(), f"{path} is not a file")
    try:
        with zipfile.ZipFile(path) as archive:
            small = sum(member.file_size for member in archive.infolist()) <= _MOST_BYTES
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file) if small and str(file.get("kind")) == _KIND else {}
    except Exception as error:  # the parsers raise many kinds on a damaged file
        raise InputError(
            f"{path} is corrupt, or is not an .npz file of weights ({error})"
        ) from None
    require(arrays, f"{path} does not hold weights of the learned estimator")
    version = str(arrays.get("format_version"))
    require(
        version == str(FORMAT_VERSION),
        f"{path} has weights of format {version}; this torchcsi reads {FORMAT_VERSION}",
    )
    for name, wanted in module.state_dict().items():
        found = np.asarray(arrays.get(name, ""))
        require(
            found.shape == wanted.shape and found.dtype == np.float32 and np.isfinite(found).all(),
            f"{path} is corrupt: {name!r} must be finite float32 of shape {list(wanted.shape)}",
        )
        wanted.copy_(torch.from_numpy(found))
