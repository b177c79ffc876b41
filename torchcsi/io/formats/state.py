"""The state of a streaming estimator as an .npz file."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.atomic import atomic_write
from torchcsi.checks import require
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.kalman import GainCovariance, KalmanState
from torchcsi.estimators.offgrid.state import AngleDelayBelief, AngleDelayState
from torchcsi.estimators.tracking.state import Learned, TrackerState
from torchcsi.feedback.loop.kalman import ChannelBelief, unpolarised
from torchcsi.feedback.loop.state import LoopState
from torchcsi.io.containers.arrays import ArrayFile

FORMAT_VERSION = 1
# Format 2 lacks `belief.polarisation`. Format 1 also lacks the fields from `smoothed` on.
LOOP_FORMAT_VERSION = 3


def save_tracker_state(state: TrackerState | AngleDelayState | LoopState, path: str | Path) -> None:
    """Write the state of an estimator that streams, or of a `LoopStation`, atomically."""
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if isinstance(state, LoopState):
        arrays["format_version"] = LOOP_FORMAT_VERSION
        fields = _by_path(state, "loop")
    elif isinstance(state, AngleDelayState):
        fields = {**state.belief._asdict(), **state.history._asdict()}
        fields["pilot_level"] = state.pilot_level
        if state.kalman is not None:
            fields |= _by_path(state.kalman, "kalman")
        if state.array is not None:
            fields["array"] = torch.tensor([int(size) for size in state.array.split("x")])
    else:
        fields = state._asdict()
    for name, value in fields.items():
        arrays[name] = _flat(value).numpy(force=True)
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def load_tracker_state(path: str | Path, device: torch.device | str = "cpu") -> Any:
    """Read a state that `save_tracker_state` wrote onto `device`."""
    file = ArrayFile(path)
    if "loop.sizes" in file:
        return _loop_state(file).copy_to(torch.device(device))
    file.require_version("tracker state", FORMAT_VERSION)
    if "pilot_level" in file:
        return _angle_delay_state(file, device)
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


def _loop_state(file: ArrayFile) -> LoopState:
    file.require_version("state of the closed loop", LOOP_FORMAT_VERSION)
    version = file.integer("format_version") if "format_version" in file else 1
    if version == LOOP_FORMAT_VERSION:
        return _from_paths(LoopState, "loop", file)

    def read(name: str) -> Any:
        return _from_paths(LoopState.__annotations__[name], f"loop.{name}", file)

    belief = _unpolarised_belief(file)
    if version == 2:
        others = {name: read(name) for name in LoopState._fields if name != "belief"}
        return LoopState(belief=belief, **others)

    soundings = read("soundings")
    return LoopState(
        sizes=read("sizes"),
        belief=belief,
        soundings=soundings,
        reports=read("reports"),
        periodogram=read("periodogram"),
        # Format 1 kept another statistic here, and dropped the soundings that it refuted.
        doubt=torch.zeros_like(soundings.noise),
        subcarriers=read("subcarriers"),
        symbols=read("symbols"),
        smoothed=torch.zeros_like(belief.rest),
        offset=torch.zeros_like(soundings.received),
        alarm=torch.zeros_like(soundings.noise),
        sounded_subcarriers=torch.zeros(0, dtype=torch.long),
        carrier_ratio=torch.ones((), dtype=torch.float64),
    )


def _unpolarised_belief(file: ArrayFile) -> ChannelBelief:
    """The belief of a format that took the polarisations for independent."""
    names = [name for name in ChannelBelief._fields if name != "polarisation"]
    fields = {name: _from_paths(Tensor, f"loop.belief.{name}", file) for name in names}
    rest = fields["rest"]
    require(rest.ndim == 3, f"the arrays in {file.path} do not fit together as one state")
    return ChannelBelief(**fields, polarisation=unpolarised(len(rest), rest.shape[1], rest.device))


def _angle_delay_state(file: ArrayFile, device: torch.device | str) -> AngleDelayState:
    def read(name: str) -> Tensor:
        return torch.from_numpy(np.array(file[name].read())).to(device)

    belief = AngleDelayBelief(*map(read, AngleDelayBelief._fields))
    history = History(*map(read, History._fields))
    users, pilots = belief.scale.shape, history.slot.shape
    fits = (belief.response.ndim, belief.power.ndim, history.y.ndim, history.live.ndim) == (
        4,
        3,
        3,
        2,
    )
    fits &= all(x.shape[:1] == users for x in (*belief, history.y, history.live))
    fits &= history.y.shape[2:] == history.subcarriers.shape == history.symbols.shape[:1] == pilots
    kalman = None
    if "kalman.gain" in file:  # without it, the filter starts again from the history
        error, explained = (
            GainCovariance(*(read(f"kalman.{name}.{entry}") for entry in GainCovariance._fields))
            for name in ("error", "explained")
        )
        kalman = KalmanState(read("kalman.gain"), read("kalman.slope"), error, explained)
        fits = fits and kalman.fits(belief.response, belief.power)
    require(fits, f"the arrays in {file.path} do not fit together as one state")
    array = "x".join(map(str, read("array").flatten().tolist())) if "array" in file else None
    return AngleDelayState(belief, history, read("pilot_level"), array, kalman)


def _by_path(record: Any, prefix: str) -> dict[str, Any]:
    """The tensors of nested named tuples, by names such as "loop.belief.gains"."""
    if isinstance(record, Tensor):
        return {prefix: record}
    parts = [_by_path(value, f"{prefix}.{name}") for name, value in record._asdict().items()]
    return {name: value for part in parts for name, value in part.items()}


def _from_paths(kind: Any, prefix: str, file: ArrayFile) -> Any:
    if kind is Tensor:
        # `file` refuses an empty array, but a station that has had no sounding holds one.
        if (
            prefix == "loop.sounded_subcarriers"
            and prefix in file
            and not file.variables[prefix].size
        ):
            return torch.zeros(0, dtype=torch.long)
        return torch.from_numpy(np.array(file[prefix].read()))
    fields = kind.__annotations__.items()
    return kind(*(_from_paths(inner, f"{prefix}.{name}", file) for name, inner in fields))


def _flat(field: Tensor | Learned) -> Tensor:
    return torch.stack(field) if isinstance(field, Learned) else field
