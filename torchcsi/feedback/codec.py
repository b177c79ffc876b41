"""The interface of every codec: directions to bits at the UE, and bits to directions at the gNB."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import InputError, require
from torchcsi.feedback.state import State
from torchcsi.tensors import peak


class Payload(NamedTuple):
    """The bits of a codec that has several payload lengths, or that codes its layers together.

    Attributes:
        bits: zeros and ones, [B UEs, bits]. Those beyond a UE's length are not sent, and arrive
            as zeros.
        size: [B], each UE's index into `Codec.payload_lengths`. Part 1 of the report carries it,
            and its bits are counted. None stands for index 0.
        rank: the number of layers in the payload. It is filled in for `decode`.
    """

    bits: Tensor
    size: Tensor | None = None
    rank: int = 1


class Codec(ABC):
    """Subclass it for a codec of your own. The simplest defines only `encode` and `decode`.

    The UE and the gNB each get their own copy, so they share nothing but the bits, which are
    counted. Whatever they remember from report to report goes into the state, so that a lost report
    can be undone for one UE. Methods return a new state and leave the old one as it is. The UE also
    calls `decode` with its own state, to choose the rank and the CQI.

    A codec may also be a `torch.nn.Module`. The copies then run in eval mode on the input's device.

    Args:
        array: the gNB's panel, with M ports.
        subbands: S, how many directions each layer has over the band.
        bits: the most that one call of `encode` may return.

    Attributes:
        bits: the length of a payload, or of the longest. A subclass may lower it.
        joint_layers: by default each layer is coded apart, with its own state and an equal share
            of the bits. If true, directions are [B, V layers, S, M], and the codec has all bits.
        bits_are_per_layer: with `joint_layers`, whether `bits` is still one layer's share.
        num_intervals: with `joint_layers`, the time intervals that a report describes. If there
            are several, directions are [B, intervals, V, S, M].
        skips_empty_slots: whether the codec can send a direction of zeros, which was not measured,
            and decodes that to zeros. If not, it is given the last direction again, if any.
        weights_id: a digest of the codec's trained weights. A file of reports stores it, and is
            not decoded with other weights.
        notes: what the user should be told, such as a departure from the standard.
    """

    joint_layers = False
    bits_are_per_layer = False
    num_intervals = 1
    skips_empty_slots = False
    weights_id: str | None = None
    notes: Sequence[str] = ()

    def __init__(self, array: AntennaArray, subbands: int, bits: int) -> None:
        # A subclass may have set up its Module already, and doing so again would drop its layers.
        if isinstance(self, nn.Module) and "training" not in vars(self):
            nn.Module.__init__(self)
        self.array = array
        self.subbands = subbands
        self.bits = bits

    def start(self, users: int) -> State:
        """Either end's state before the first report; empty for a codec without memory.

        A state is a tensor or an array with the UEs on its first axis, or any nesting of those in
        tuples, lists, dicts and dataclasses.
        """
        return ()

    def payload_lengths(self, rank: int) -> Sequence[int]:
        """The lengths in bits that a payload of `rank` layers can have.

        If there are several, `encode` returns a `Payload`, and `decode` gets one.
        """
        return (self.bits,)

    @abstractmethod
    def encode(self, direction: Tensor, state: State) -> tuple[Any, State]:
        """Directions [B UEs, S, M] of unit norm to zeros and ones [B, bits], or to a `Payload`."""

    @abstractmethod
    def decode(self, bits: Any, state: State) -> tuple[Tensor, State]:
        """Zeros and ones [B UEs, bits] in uint8 to complex directions [B, S, M] of any norm.

        With `joint_layers` or several `payload_lengths`, `bits` is a `Payload`.
        """

    def decoded(self, state: State, rank: int) -> Tensor | None:
        """What `decode` will return, if the `state` from `encode` holds it; this saves a call."""
        return None

    def forward(self, direction: Tensor, state: State = None) -> Any:
        """For training: what `decode` would make of `encode`'s bits, with a gradient.

        It is optional, and returns the directions and the next state.
        """
        raise InputError(
            f"{type(self).__name__} has no gradient, because it does not define forward()"
        )


def checked_directions(direction: Any, shape: tuple[int, ...], source: str) -> Tensor:
    """The directions that `source` returned, which must have `shape`, scaled to unit norm."""
    require(
        isinstance(direction, Tensor)
        and direction.shape == shape
        and direction.is_complex()
        and direction.isfinite().all(),
        f"{source} must return finite complex directions of shape {list(shape)}",
    )
    # Dividing by the peak first keeps the norm within single precision, which ends near 1e-38.
    direction = direction.detach() / peak(direction).clamp(min=1e-37)[..., None]
    return torch.nn.functional.normalize(direction.to(torch.complex64), dim=-1)


def are_bits(bits: Any, shape: tuple[int, ...]) -> bool:
    """Whether `bits` is a tensor of zeros and ones with that `shape`."""
    shaped = isinstance(bits, Tensor) and bits.shape == shape
    return shaped and bool(((bits == 0) | (bits == 1)).all())
