"""The tracker's state as an .npz file."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.estimators.tracking.state import Learned, TrackerState
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.atomic import atomic_write

FORMAT_VERSION = 1


def save_tracker_state(state: TrackerState, path: str | Path) -> None:
    """Write `state` atomically."""
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name, value in state._asdict().items():
        arrays[name] = _flat(value).numpy(force=True)
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def load_tracker_state(path: str | Path, device: torch.device | str = "cpu") -> TrackerState:
    """Read a state that `save_tracker_state` wrote onto `device`."""
    file = ArrayFile(path)
    file.require_version("tracker state", FORMAT_VERSION)
    saved = {name: torch.from_numpy(file[name].read()).to(device) for name in TrackerState._fields}
    mean = saved["mean"]
    require(mean.ndim == 3 and mean.is_complex(), f"'mean' in {path} must be complex [B, L, M]")
    cold: Any = TrackerState.cold(len(mean), mean.shape[1], mean.new_zeros(2 * mean.shape[2:]))
    fields: list[Any] = []
    for (name, value), model in zip(saved.items(), cold, strict=True):
        require(
            (value.shape, value.dtype) == (_flat(model).shape, _flat(model).dtype),
            f"{file[name]} in {path} does not fit the rest of the tracker state",
        )
        fields.append(Learned(*value) if isinstance(model, Learned) else value)
    return TrackerState(*fields)


def _flat(field: Tensor | Learned) -> Tensor:
    return torch.stack(field) if isinstance(field, Learned) else field
