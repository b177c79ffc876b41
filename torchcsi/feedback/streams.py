"""The two ends of digital feedback: channels to bits, and bits to directions."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import InputError, require, require_range
from torchcsi.estimators.prediction import ChannelPredictor
from torchcsi.feedback.codec import Codec, State
from torchcsi.feedback.directions import user_directions
from torchcsi.feedback.registry import CODECS
from torchcsi.tensors import peak

MOST_BITS = 4096

AnyCodec = str | type[Codec] | Codec
"""A registered name, a class to build, or an object to copy."""


def _build(codec: AnyCodec, array: AntennaArray, subbands: int, bits: int) -> Codec:
    if isinstance(codec, Codec):
        sizes = (str(as_array(codec.array)), codec.subbands)
        require(
            sizes == (str(array), subbands),
            f"this codec is for {sizes[0]} and {sizes[1]} subbands, not {array} and {subbands}",
        )
        return copy.deepcopy(codec)
    if isinstance(codec, type) and issubclass(codec, Codec):
        return codec(array, subbands, bits)
    if isinstance(codec, str) and codec in CODECS:
        return CODECS[codec].build(array, subbands, bits)
    raise InputError(f"codec must be a Codec or one of {', '.join(CODECS)}, not {codec!r}")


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


def _of_users(state: State, users: np.ndarray) -> State:
    return tuple(field[users] for field in state)


def _with_users(state: State, users: np.ndarray, values: State) -> State:
    """A copy of `state` in which the given users have `values`."""
    fields = copy.deepcopy(tuple(state))
    for field, value in zip(fields, values, strict=True):
        field[users] = value
    return fields


class _End:
    def __init__(
        self,
        codec: AnyCodec,
        array: AntennaArray | str,
        subbands: int,
        bits: int,
        refresh: int | None,
    ) -> None:
        require_range("subbands", subbands, 1, 37)
        require_range("bits", bits, 1, MOST_BITS)
        require_range("refresh", 1 if refresh is None else refresh, 1)
        self.array, self.subbands, self._refresh = as_array(array), subbands, refresh
        self._codec = _build(codec, self.array, subbands, bits)
        self._name, self.bits = type(self._codec).__name__, self._codec.bits
        require(self.bits <= bits, f"{self._name} needs {self.bits} bits, more than {bits}")
        self._state: State = ()
        self._slot, self._users = 0, 0

    @property
    def has_memory(self) -> bool:
        """Whether a report's meaning depends on the earlier ones."""
        return len(self._codec.start(1)) > 0

    def _next_slot(self, users: int) -> None:
        require(self._users in (0, users), f"the stream has {self._users} users, not {users}")
        if self._slot == 0 or (self._refresh is not None and self._slot % self._refresh == 0):
            self._state = self._codec.start(users)
        self._slot, self._users = self._slot + 1, users

    @torch.no_grad()
    def _decode(self, bits: Tensor, state: State) -> tuple[Tensor, State]:
        direction, state = self._codec.decode(bits.to(torch.uint8, copy=True), state)
        shape = (len(bits), self.subbands, self.array.num_ports)
        return checked_directions(direction, shape, f"{self._name}.decode").to(bits.device), state

    def _mask(self, lost: Tensor) -> np.ndarray:
        mask = torch.as_tensor(lost).numpy(force=True).astype(bool)
        require(
            mask.shape == (self._users,), f"lost must be [{self._users}], not {list(mask.shape)}"
        )
        return mask

    def _are_reports(self, bits: Any) -> bool:
        shaped = isinstance(bits, Tensor) and bits.ndim == 2 and bits.shape[1] == self.bits
        return shaped and bool(((bits == 0) | (bits == 1)).all())


class Encoder(_End):
    """The user's end. A slot's bits depend on no later slot.

    Args:
        codec: "type1", "etype2" (the best combination that fits; "etype2-3" fixes one),
            "predictive", or your own `Codec` as a class or an object.
        array: a panel of the standard, such as "2x8x2".
        subbands: S, into which the band is divided.
        bits: the most that a report may have.
        ahead: describe the channel so many slots on, as predicted from the past ones.
        refresh: a codec with memory starts afresh every so many slots; for links that do not
            say which reports they lost.

    Attributes:
        bits: the length of each report.
    """

    def __init__(
        self,
        codec: AnyCodec,
        array: AntennaArray | str,
        subbands: int,
        bits: int,
        *,
        ahead: int = 0,
        refresh: int | None = None,
    ) -> None:
        super().__init__(codec, array, subbands, bits, refresh)
        self._predictor = ChannelPredictor(self.array, ahead)
        self._report: Tensor | None = None
        self._state_before: State = ()

    @property
    def reconstruction(self) -> Tensor | None:
        """[B users, S subbands, M ports]: what a decoder makes of the last report."""
        if self._report is None:
            return None
        return self._decode(self._report, self._state_before)[0]

    def step(self, response: Tensor) -> Tensor:
        """The channel [B users, M ports, N subcarriers] to zeros and ones [B, bits] in uint8.

        A user with R antennas, [B, R, M, N], sends one report for them all.
        """
        ports = self.array.num_ports
        require(
            isinstance(response, Tensor)
            and response.ndim in (3, 4)
            and response.is_complex()
            and response.shape[-2] == ports
            and response.numel(),
            f"the array {self.array} needs a complex tensor [B, {ports}, N] or [B, R, {ports}, N], "
            f"not {type(response).__name__} {list(np.shape(response))}",
        )
        require(response.isfinite().all(), "the channel holds NaN or infinity")
        require(self._users in (0, len(response)), f"the stream has {self._users} users")
        if response.ndim == 3:
            response = response[:, None]
        predicted = self._predictor.step(response.flatten(0, 1)).view_as(response)
        return self.encode(user_directions(predicted, self.subbands))

    @torch.no_grad()
    def encode(self, direction: Tensor) -> Tensor:
        """`step` for directions [B, S subbands, M ports] of unit norm that you found yourself."""
        shape = (self.subbands, self.array.num_ports)
        require(direction.shape[1:] == shape, f"direction must be [B, {shape[0]}, {shape[1]}]")
        self._next_slot(len(direction))
        self._state_before = self._state
        bits, self._state = self._codec.encode(direction.clone(), self._state)
        require(
            self._are_reports(bits) and len(bits) == len(direction),
            f"{self._name}.encode must return zeros and ones, [{len(direction)}, {self.bits}]",
        )
        self._report = bits.to(direction.device, torch.uint8)
        return self._report.clone()

    def lost(self, lost: Tensor) -> None:
        """Say, before the next slot, whose last report did not arrive: [B], boolean."""
        if self._report is not None and len(users := np.flatnonzero(self._mask(lost))):
            self._state = _with_users(self._state, users, _of_users(self._state_before, users))


class Decoder(_End):
    """The base station's end. It takes the arguments of its `Encoder`, and sees only the bits."""

    def __init__(
        self,
        codec: AnyCodec,
        array: AntennaArray | str,
        subbands: int,
        bits: int,
        *,
        refresh: int | None = None,
    ) -> None:
        super().__init__(codec, array, subbands, bits, refresh)
        self._direction = torch.zeros(0)

    def step(self, bits: Tensor, lost: Tensor | None = None) -> Tensor:
        """Bits [B users, bits] to directions [B, S subbands, M ports] of unit norm.

        Users whose report was `lost` [B] keep their last direction, or zeros if they have none.
        """
        require(
            self._are_reports(bits),
            f"reports must be a tensor of zeros and ones, [B, {self.bits}], "
            f"not {list(np.shape(bits))}",
        )
        self._next_slot(len(bits))
        if self._slot == 1:
            shape = (len(bits), self.subbands, self.array.num_ports)
            self._direction = bits.new_zeros(shape, dtype=torch.complex64)
        heard = np.arange(len(bits)) if lost is None else np.flatnonzero(~self._mask(lost))
        if len(heard):
            self._direction[heard], state = self._decode(bits[heard], _of_users(self._state, heard))
            self._state = _with_users(self._state, heard, state)
        return self._direction.clone()
