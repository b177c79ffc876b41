"""A codec's state, and how to take or replace the part of it that belongs to some UEs."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.checks import InputError, require

State = Any
"""A tensor or an array with the UEs on its first axis, or None.

Tuples, named tuples, lists, dicts and dataclasses of these serve too, nested to any depth.
"""

_OTHER_STRUCTURE = (
    "a codec's state must keep the structure that its start() gave; "
    "return zeros from start() for whatever the first report fills in"
)


def map_state(function: Callable[..., Any], state: State, *others: State) -> State:
    """A state of the same structure, with `function` applied to each tensor or array.

    The function also gets the matching tensors of the `others`, which must have that structure.
    """
    if isinstance(state, Tensor | np.ndarray):
        require(all(isinstance(other, Tensor | np.ndarray) for other in others), _OTHER_STRUCTURE)
        return function(state, *others)

    members = _members(state)
    members_of_others = [_members(other) for other in others]
    require(all(other.keys() == members.keys() for other in members_of_others), _OTHER_STRUCTURE)
    mapped = {}
    for key, member in members.items():
        matching = [other[key] for other in members_of_others]
        mapped[key] = map_state(function, member, *matching)
    return _rebuilt(state, mapped)


def is_empty(state: State) -> bool:
    """Whether the state holds no tensor or array."""
    arrays: list[Any] = []
    map_state(arrays.append, state)  # only to visit them
    return not arrays


def checked_state(state: State, like: State, users: int, source: str) -> State:
    """The state that `source` returned. It must be built as `like` is, with a row per UE."""

    def check(values: Any, _: Any) -> None:
        require(
            values.shape[:1] == (users,),
            f"each tensor in the state from {source} must have the {users} UEs on its first axis, "
            f"but one is {list(values.shape)}",
        )

    map_state(check, state, like)
    return state


def on_device(state: State, device: torch.device) -> State:
    """The state with its tensors on `device`. NumPy's arrays stay as they are."""
    return map_state(lambda x: x.to(device) if isinstance(x, Tensor) else x, state)


def of_users(state: State, users: np.ndarray) -> State:
    """The state of the UEs with the ascending indices `users`. For all UEs, nothing is copied."""
    return map_state(lambda x: x if len(x) == len(users) else x[users], state)


def with_users(state: State, users: np.ndarray, values: State) -> State:
    """A new state in which the UEs with the ascending indices `users` have `values`."""

    def replaced(old: Any, new: Any) -> Any:
        if len(old) == len(users):
            return new
        require(
            old.shape[1:] == new.shape[1:],
            f"a tensor in the codec's state went from {list(old.shape[1:])} to "
            f"{list(new.shape[1:])} per UE; keep its shape, so that one UE's report can be undone",
        )
        if isinstance(old, Tensor):
            new = torch.as_tensor(new, device=old.device)
            merged = old.to(new.dtype, copy=True)
        else:
            merged = old.astype(np.asarray(new).dtype)
        merged[users] = new
        return merged

    return map_state(replaced, state, values)


def _members(state: State) -> dict[Any, State]:
    """What a container holds, by key, position or field name."""
    if state is None:
        return {}
    if isinstance(state, Mapping):
        return dict(state)
    if isinstance(state, tuple | list):
        return dict(enumerate(state))
    if dataclasses.is_dataclass(state):
        return {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
    require(not isinstance(state, Tensor | np.ndarray), _OTHER_STRUCTURE)
    raise InputError(
        f"a codec's state cannot hold a value of type {type(state).__name__}; use tensors or "
        "arrays with a row per UE, in any tuples, lists, dicts or dataclasses"
    )


def _rebuilt(container: State, members: dict[Any, State]) -> State:
    """The inverse of `_members`: a container of the same type with other members."""
    if container is None:
        return None
    if isinstance(container, Mapping):
        return members
    if hasattr(container, "_make"):  # a named tuple
        return container._make(members.values())
    if isinstance(container, tuple | list):
        return type(container)(members.values())
    record = copy.copy(container)
    for name, member in members.items():
        object.__setattr__(record, name, member)  # the dataclass may be frozen
    return record
