"""What every codec is: directions to bits at the user, and bits to directions at the station."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.tensors import peak

State = Any
"""A tuple of tensors or arrays, each with the users on its first axis."""


class Codec(ABC):
    """Subclass it for a codec of your own. Each end of a link gets its own copy.

    The two ends therefore share nothing but the bits, which are counted. What an end remembers
    from slot to slot goes into its state, so that a lost report can be undone for one user. The
    methods return a new state and leave the old one as it is. At a rank above one, each layer is
    coded on its own with an equal share of the bits.

    Args:
        array: the panel, with M ports.
        subbands: S.
        bits: the most that a report may have.

    Attributes:
        bits: the length of each report. A subclass may lower it.
        skips_empty_slots: whether it codes a direction of zeros, which was not measured, and
            decodes that to zeros. Else it is given the last direction again.
    """

    skips_empty_slots = False

    def __init__(self, array: AntennaArray, subbands: int, bits: int) -> None:
        self.array, self.subbands, self.bits = array, subbands, bits

    def start(self, users: int) -> State:
        """Either end's state before the first report; empty for a codec without memory."""
        return ()

    @abstractmethod
    def encode(self, direction: Tensor, state: State) -> tuple[Tensor, State]:
        """Directions [B users, S, M] of unit norm to zeros and ones [B, bits]."""

    @abstractmethod
    def decode(self, bits: Tensor, state: State) -> tuple[Tensor, State]:
        """Zeros and ones [B users, bits] in uint8 to complex directions [B, S, M] of any norm."""


def checked_directions(direction: Any, shape: tuple[int, ...], source: str) -> Tensor:
    """The directions that `source` returned, which must have `shape`, scaled to unit norm."""
    require(
        isinstance(direction, Tensor)
        and direction.shape == shape
        and direction.is_complex()
        and direction.isfinite().all(),
        f"{source} must return finite complex directions of shape {list(shape)}",
    )
    direction = direction.detach() / peak(direction).clamp(min=1e-37)[..., None]
    return torch.nn.functional.normalize(direction.to(torch.complex64), dim=-1)


def are_bits(bits: Any, shape: tuple[int, ...]) -> bool:
    """Whether `bits` is a tensor of zeros and ones with that `shape`."""
    shaped = isinstance(bits, Tensor) and bits.shape == shape
    return shaped and bool(((bits == 0) | (bits == 1)).all())


def checked_bits(bits: Any, shape: tuple[int, ...], source: str) -> Tensor:
    """The bits that `source` returned, which must have `shape`."""
    require(are_bits(bits, shape), f"{source} must return zeros and ones, {list(shape)}")
    return bits


def of_users(state: State, users: np.ndarray) -> State:
    """The state of the given users."""
    return tuple(field[users] for field in state)


def with_users(state: State, users: np.ndarray, values: State) -> State:
    """A copy of `state` in which the given users, in ascending order, have `values`."""
    if all(len(field) == len(users) for field in state):
        return tuple(values)
    fields = copy.deepcopy(tuple(state))
    for field, value in zip(fields, values, strict=True):
        field[users] = value
    return fields
