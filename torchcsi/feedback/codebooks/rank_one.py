"""The codebooks as codecs of one layer, in one run of bits of a fixed length.

This is torchcsi's own layout, with no rank or CQI, and it describes directions, not precoders.
Stored reports and the predictive codec's first report depend on it, so it must not change.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.feedback.codebooks import type1, type2
from torchcsi.feedback.codebooks.beams import by_rotation
from torchcsi.feedback.codebooks.config import ReportConfig
from torchcsi.feedback.codebooks.fields import INVALID, Reader, pack, width
from torchcsi.feedback.codec import Codec, State


class RankOne(Codec):
    """Type I or enhanced Type II of `config`, on `array`."""

    def __init__(self, array: AntennaArray, config: ReportConfig) -> None:
        super().__init__(array, config.subbands, config.most_bits)
        self.config, self.format, self.notes = config, config.format, config.notes
        self._write: Callable[[Any], np.ndarray] = self._write_type2
        self.read: Callable[[np.ndarray], Any] = self._read_type2
        if config.codebook == "type1":
            self._write, self.read = self._write_type1, self._read_type1
            grid = np.indices(type1.codewords(config.panel, 1).shape[:2]).transpose(1, 2, 0)
            self._beams = by_rotation(grid, config.panel).reshape(-1, 2).tolist()
            self.bits = width(len(self._beams)) + 2 * self.subbands

    def encode(self, direction: Tensor, state: State) -> tuple[Tensor, State]:
        found = self.config.search(direction.numpy(force=True)[:, None, None])
        return torch.from_numpy(np.stack([*map(self._write, found)])), state

    def decode(self, bits: Tensor, state: State) -> tuple[Tensor, State]:
        layers = [self.format.layers(self.read(row))[0, 0] for row in bits.numpy(force=True)]
        return torch.from_numpy(np.stack(layers)[..., : self.array.num_ports]), state

    def _write_type1(self, indices: type1.Indices) -> np.ndarray:
        beam = (self._beams.index([indices.i11, indices.i12]), width(len(self._beams)))
        return pack([beam, *((phase, 2) for phase in indices.i2)])

    def _read_type1(self, bits: np.ndarray) -> type1.Indices:
        reader = Reader(bits)
        i11, i12 = self._beams[reader.take(len(self._beams), "the beam")]
        return type1.Indices(1, i11, i12, 0, reader.take_many(self.subbands, 2, "i2"))

    @property
    def _leading(self) -> list[tuple[str, int]]:
        """i11, i12, any i15, and i16, each with its number of values."""
        return [x[:2] for x in self.format.header(1, 1) if x[0] not in ("i18", "i23")]

    def _write_type2(self, indices: type2.Indices) -> np.ndarray:
        values, bitmap = self.format.fields(indices), indices.bitmap
        sent = self.format.sent_places(bitmap, indices.strongest, np.arange(bitmap.size))
        fields = [(int(np.ravel(values[name])[0]), width(size)) for name, size in self._leading]
        fields += [(int(bit), 1) for bit in bitmap.flat]
        fields += [(values["i18"][0], width(int(bitmap.sum()))), (values["i23"][0], 4)]
        fields += [(amplitude, 3) for amplitude in indices.k2.flat[sent].tolist()]
        return pack(fields + [(phase, 4) for phase in indices.c.flat[sent].tolist()], self.bits)

    def _read_type2(self, bits: np.ndarray) -> type2.Indices:
        reader, shape = Reader(bits), self.format.shape(1)
        values = {name: [reader.take(size, name)] for name, size in self._leading}
        bitmap = np.array(reader.take_many(int(np.prod(shape)), 1, "i17"), bool).reshape(shape)
        total = int(bitmap.sum())
        require(0 < total <= self.format.most_a_layer, f"{INVALID}: {total} coefficients")
        values |= {"i18": [reader.take(total, "i18")], "i23": [reader.take(16, "i23")]}
        values["i24"] = reader.take_many(total - 1, 3, "i24")
        values["i25"] = reader.take_many(total - 1, 4, "i25")
        return self.format.assembled(values, bitmap, np.arange(bitmap.size))
