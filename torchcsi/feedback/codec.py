"""What every codec is: directions to bits at the user, and bits to directions at the station."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from torchcsi.channels.array import AntennaArray

State = Any
"""A tuple of tensors or arrays, each with the users on its first axis."""


class Codec(ABC):
    """Subclass it for a codec of your own. Each end of a link gets its own copy.

    The two ends therefore share nothing but the bits, which are counted. What an end remembers
    from slot to slot goes into its state, so that a lost report can be undone for one user. The
    methods return a new state and leave the old one as it is.

    Args:
        array: the panel, with M ports.
        subbands: S.
        bits: the most that a report may have.

    Attributes:
        bits: the length of each report. A subclass may lower it.
    """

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
