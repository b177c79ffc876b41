"""The two ends of digital feedback: channels to bits, and bits to directions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require, require_range
from torchcsi.estimators.prediction import ChannelPredictor
from torchcsi.feedback.codebooks.etype2 import EnhancedTypeII
from torchcsi.feedback.codebooks.type1 import TypeI
from torchcsi.feedback.directions import subband_directions
from torchcsi.feedback.predictive.codec import PredictiveCodec
from torchcsi.feedback.predictive.model import Past

CODECS = ("type1", "etype2", "predictive", *(f"etype2-{n}" for n in range(1, 9)))
MOST_BITS = 4096


class _End:
    def __init__(
        self, codec: str, array: AntennaArray | str, subbands: int, bits: int, refresh: int | None
    ) -> None:
        require(codec in CODECS, f"codec must be one of {', '.join(CODECS)}, not {codec!r}")
        require_range("subbands", subbands, 1, 37)
        require_range("bits", bits, 1, MOST_BITS)
        require_range("refresh", 1 if refresh is None else refresh, 1)
        self.array, self.subbands, self._refresh = as_array(array), subbands, refresh
        name, _, number = codec.partition("-")
        kind: Any = {"type1": TypeI, "etype2": EnhancedTypeII, "predictive": PredictiveCodec}[name]
        self._codec = kind(self.array, subbands, bits, *map(int, number))
        self.bits: int = self._codec.length
        self._past: Past | None = None
        self._slot, self._batch = 0, 0

    def _begin(self, batch: int) -> Past | None:
        """What is known before this slot; None for a codebook."""
        require(self._batch in (0, batch), f"the stream has {self._batch} users, not {batch}")
        due = self._slot == 0 or (self._refresh is not None and self._slot % self._refresh == 0)
        self._slot, self._batch = self._slot + 1, batch
        if due and isinstance(self._codec, PredictiveCodec):
            self._past = self._codec.model.cold(batch)
        return self._past

    def _mask(self, lost: Tensor) -> np.ndarray:
        mask = torch.as_tensor(lost).numpy(force=True).astype(bool)
        require(
            mask.shape == (self._batch,), f"lost must be [{self._batch}], not {list(mask.shape)}"
        )
        return mask


def _rolled_back(past: Past, before: Past, lost: np.ndarray) -> Past:
    pairs = zip(before, past, strict=True)
    return Past(*(np.where(lost.reshape(-1, *[1] * (x.ndim - 1)), x, y) for x, y in pairs))


def _as_tensor(directions: np.ndarray, device: torch.device) -> Tensor:
    found = torch.from_numpy(directions).to(device, torch.complex64)
    return torch.nn.functional.normalize(found, dim=-1)


class Encoder(_End):
    """The user's end. A slot's bits depend on no later slot.

    Args:
        codec: "type1", "etype2" (the best combination that fits; "etype2-3" fixes one) or
            "predictive".
        array: a panel of the standard, such as "2x8x2".
        subbands: S, into which the band is divided.
        bits: the most that a report may have.
        ahead: describe the channel so many slots on, as predicted from the past ones.
        refresh: the predictive codec starts afresh every so many slots; for links that do not
            say which reports they lost.

    Attributes:
        bits: the length of each report.
        reconstruction: [B, S, M], what a decoder makes of the last report.
    """

    def __init__(
        self,
        codec: str,
        array: AntennaArray | str,
        subbands: int,
        bits: int,
        *,
        ahead: int = 0,
        refresh: int | None = None,
    ) -> None:
        super().__init__(codec, array, subbands, bits, refresh)
        self._predictor, self._before = ChannelPredictor(self.array, ahead), self._past
        self.reconstruction: Tensor | None = None

    def step(self, response: Tensor) -> Tensor:
        """The channel [B users, M ports, N subcarriers] to zeros and ones [B, bits] in uint8."""
        ports = self.array.num_ports
        require(
            response.ndim == 3
            and response.is_complex()
            and response.shape[1] == ports
            and len(response),
            f"the array {self.array} needs a complex [B, {ports}, N], not {list(response.shape)}",
        )
        require(response.isfinite().all(), "the channel holds NaN or infinity")
        require(self._batch in (0, len(response)), f"the stream has {self._batch} users")
        return self.encode(subband_directions(self._predictor.step(response), self.subbands))

    def encode(self, direction: Tensor) -> Tensor:
        """`step` for directions [B, S subbands, M ports] of unit norm that you found yourself."""
        shape = (self.subbands, self.array.num_ports)
        require(direction.shape[1:] == shape, f"direction must be [B, {shape[0]}, {shape[1]}]")
        values, self._before = direction.numpy(force=True), self._begin(len(direction))
        if self._before is None:
            bits = self._codec.encode(values)
            found = self._codec.decode(bits)
        else:
            bits, found, self._past = self._codec.encode(values, self._before)
        self.reconstruction = _as_tensor(found, direction.device)
        return torch.from_numpy(bits).to(direction.device)

    def lost(self, lost: Tensor) -> None:
        """Say, before the next slot, whose last report did not arrive: [B], boolean."""
        if self._past is not None and self._before is not None:
            self._past = _rolled_back(self._past, self._before, self._mask(lost))


class Decoder(_End):
    """The base station's end. It takes the arguments of its `Encoder`, and sees only the bits."""

    def __init__(
        self,
        codec: str,
        array: AntennaArray | str,
        subbands: int,
        bits: int,
        *,
        refresh: int | None = None,
    ) -> None:
        super().__init__(codec, array, subbands, bits, refresh)
        self._last = np.zeros(0, complex)

    def step(self, bits: Tensor, lost: Tensor | None = None) -> Tensor:
        """Bits [B users, bits] to directions [B, S subbands, M ports] of unit norm.

        Users whose report was `lost` [B] keep their last direction, or zeros if they have none.
        """
        require(
            bits.ndim == 2 and bits.shape[1] == self.bits and ((bits == 0) | (bits == 1)).all(),
            f"reports must be zeros and ones, [B, {self.bits}], not {list(bits.shape)}",
        )
        past, values = self._begin(len(bits)), bits.numpy(force=True).astype(np.uint8)
        if self._slot == 1:
            self._last = np.zeros((len(bits), self.subbands, self.array.num_ports), complex)
        rows = np.arange(len(bits)) if lost is None else np.flatnonzero(~self._mask(lost))
        if len(rows) and past is None:
            self._last[rows] = self._codec.decode(values[rows])
        elif len(rows) and past is not None:
            self._last[rows], new = self._codec.decode(values[rows], Past(*(x[rows] for x in past)))
            for field, value in zip(past, new, strict=True):
                field[rows] = value
        return _as_tensor(self._last, bits.device)
