"""The learned estimator's weights as an .npz file of plain arrays."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from torchcsi.weight_files import WeightFormat

SHIPPED = Path(__file__).with_name("weights.npz")

_FORMAT = WeightFormat(
    kind="torchcsi learned estimator",
    version=2,
    what="the learned estimator",
    command="python train/estimator.py",
    has_checksum=False,
)


def save_weights(module: nn.Module, path: Path, metadata: dict[str, Any]) -> None:
    """Write what `load_into` reads, atomically."""
    arrays = {name: x.float().numpy(force=True) for name, x in module.state_dict().items()}
    _FORMAT.write(path, arrays, metadata)


def load_into(module: nn.Module, path: Path) -> None:
    """Give `module` the weights in `path`."""
    arrays = _FORMAT.read(path).arrays
    for name, wanted in module.state_dict().items():
        found = np.asarray(arrays.get(name, ""))
        fits = found.shape == wanted.shape and found.dtype == np.float32
        if not (fits and np.isfinite(found).all()):
            cause = f"{name!r} must be finite float32 of shape {list(wanted.shape)}"
            raise _FORMAT.damaged(path, cause)
        wanted.copy_(torch.from_numpy(found))
