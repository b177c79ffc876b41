"""Type I and eType II as codecs of one layer, for reports that have no RI and no CQI.

The layout is torchcsi's own: one run of bits of a fixed length, which describes directions and not
their conjugates. Stored reports and the predictive codec's first report depend on it, so it must
not change.

    Type I:   the beam, then i2 of each subband in turn
    eType II: i11, i12, any i15, i16, the bitmap, i18, i23, i24 and i25, then zeros

The bitmap, i24 and i25 go delay by delay, not in the standard's order of priority.
"""

from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.feedback.codebooks.beams import by_rotation
from torchcsi.feedback.codebooks.config import ReportConfig
from torchcsi.feedback.codebooks.fields import INVALID, Reader, pack, width
from torchcsi.feedback.codebooks.type1 import TypeIPmi, codewords
from torchcsi.feedback.codebooks.type2 import TypeIIPmi
from torchcsi.feedback.codebooks.type2_format import (
    AMPLITUDE_BITS,
    PHASE_BITS,
    HeaderField,
    sent_places,
)
from torchcsi.feedback.codec import Codec
from torchcsi.feedback.state import State

_I2_BITS = 2
_I23_BITS = 4


class RankOne(Codec):
    """The Type I or eType II codebook of `config`, on `array`."""

    def __init__(self, array: AntennaArray, config: ReportConfig) -> None:
        super().__init__(array, config.subbands, config.most_bits)
        self.config = config
        self.format = config.format
        self.notes = config.notes
        self._is_type1 = config.codebook == "type1"
        if self._is_type1:
            # Each beam's (i11, i12), numbered rotation by rotation as in Type II.
            grid = np.indices(codewords(config.panel, 1).shape[:2]).transpose(1, 2, 0)
            self._beams = by_rotation(grid, config.panel).reshape(-1, 2).tolist()
            self.bits = width(len(self._beams)) + _I2_BITS * self.subbands

    def encode(self, direction: Tensor, state: State) -> tuple[Tensor, State]:
        pmis = self.config.search(direction.numpy(force=True)[:, None, None])
        write: Any = self._write_type1 if self._is_type1 else self._write_type2
        return torch.from_numpy(np.stack([write(pmi) for pmi in pmis])), state

    def decode(self, bits: Tensor, state: State) -> tuple[Tensor, State]:
        layers = [self.format.layers(self.read(row))[0, 0] for row in bits.numpy(force=True)]
        return torch.from_numpy(np.stack(layers)[..., : self.array.num_ports]), state

    def read(self, bits: np.ndarray) -> TypeIPmi | TypeIIPmi:
        """The PMI in one report's bits."""
        reader = Reader(bits)
        return self._read_type1(reader) if self._is_type1 else self._read_type2(reader)

    def _write_type1(self, pmi: TypeIPmi) -> np.ndarray:
        numbers = [(self._beams.index([pmi.i11, pmi.i12]), width(len(self._beams)))]
        numbers += [(phase, _I2_BITS) for phase in pmi.i2]
        return pack(numbers)

    def _read_type1(self, reader: Reader) -> TypeIPmi:
        i11, i12 = self._beams[reader.take(len(self._beams), "the beam")]
        i2 = reader.take_many(self.subbands, _I2_BITS, "i2")
        return TypeIPmi(rank=1, i11=i11, i12=i12, i13=0, i2=i2)

    @property
    def _leading_fields(self) -> list[HeaderField]:
        """i11, i12, any i15, and i16."""
        return [field for field in self.format.header(1, 1) if field.name not in ("i18", "i23")]

    def _write_type2(self, pmi: TypeIIPmi) -> np.ndarray:
        values = self.format.values(pmi)
        sent = sent_places(pmi.bitmap, pmi.strongest, np.arange(pmi.bitmap.size))
        numbers = [(values[x.name][0], width(x.choices)) for x in self._leading_fields]
        numbers += [(int(bit), 1) for bit in pmi.bitmap.flat]
        numbers.append((values["i18"][0], width(int(pmi.bitmap.sum()))))
        numbers.append((values["i23"][0], _I23_BITS))
        numbers += [(amplitude, AMPLITUDE_BITS) for amplitude in pmi.k2.flat[sent].tolist()]
        numbers += [(phase, PHASE_BITS) for phase in pmi.c.flat[sent].tolist()]
        return pack(numbers, self.bits)

    def _read_type2(self, reader: Reader) -> TypeIIPmi:
        shape = self.format.shape(1)
        values = {x.name: [reader.take(x.choices, x.name)] for x in self._leading_fields}
        bitmap = np.array(reader.take_many(prod(shape), 1, "i17"), bool).reshape(shape)
        total = int(bitmap.sum())
        require(0 < total <= self.format.most_per_layer, f"{INVALID}: {total} coefficients")
        values["i18"] = [reader.take(total, "i18")]
        values["i23"] = reader.take_many(1, _I23_BITS, "i23")
        values["i24"] = reader.take_many(total - 1, AMPLITUDE_BITS, "i24")
        values["i25"] = reader.take_many(total - 1, PHASE_BITS, "i25")
        return self.format.assembled(values, bitmap, np.arange(bitmap.size))
