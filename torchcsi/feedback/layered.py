"""Codecs of several layers, which fill part 2 of a report."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsi.feedback.codebooks.config import ReportConfig
from torchcsi.feedback.codebooks.fields import Reader
from torchcsi.feedback.codec import Codec, State, checked_bits, checked_directions


class Part2(NamedTuple):
    """Of B users: the bits [B, most] padded with zeros, and part 1's count [B] that sizes them."""

    bits: Tensor
    counts: list[int]


class LayeredCodec(ABC):
    """Directions are [B users, intervals, layers, S subbands, M ports], and a call has one rank.

    Attributes:
        most_bits: of part 2.
        skips_empty_slots: as for `Codec`.
        counts: how many values part 1's count has.
        notes: where it departs from the standard.
    """

    most_bits: int
    ranks: tuple[int, ...]
    counts, skips_empty_slots = 1, False
    notes: Sequence[str] = ()

    def start(self, users: int) -> State:
        """Either end's state before the first report."""
        return ()

    @abstractmethod
    def encode(self, directions: Tensor, state: State) -> tuple[Part2, State]:
        """Zeros stand for a slot that was not measured."""

    @abstractmethod
    def decode(self, rank: int, part2: Part2, state: State) -> tuple[Tensor, list[int], State]:
        """The directions, of unit norm or zero for "as before"; each report's length; the state."""


class Codebook(LayeredCodec):
    """The standard's, whose bits describe the precoder: the conjugate of the directions."""

    def __init__(self, config: ReportConfig, ports: int) -> None:
        self.config, self._ports, self.notes = config, ports, config.notes
        self.most_bits, self.counts = config.most_bits, config.part1.counts
        self.ranks = config.ranks

    def encode(self, directions: Tensor, state: State) -> tuple[Part2, State]:
        bits, counts = np.zeros((len(directions), self.most_bits), np.uint8), []
        found = self.config.search(directions.numpy(force=True).conj())
        for row, (count, part2) in zip(bits, map(self.config.format.write, found), strict=True):
            row[: len(part2)] = part2
            counts.append(count)
        return Part2(torch.from_numpy(bits), counts), state

    def decode(self, rank: int, part2: Part2, state: State) -> tuple[Tensor, list[int], State]:
        layout, layers, lengths = self.config.format, [], []
        for reader, count in zip(
            map(Reader, part2.bits.numpy(force=True)), part2.counts, strict=True
        ):
            layers.append(layout.layers(layout.read(rank, count, reader))[..., : self._ports])
            reader.finish()
            lengths.append(reader.taken)
        return torch.from_numpy(np.stack(layers).conj().astype(np.complex64)), lengths, state


class LayerByLayer(LayeredCodec):
    """A `Codec` of one layer, run on each. The state has that codec's fields for each in turn."""

    def __init__(self, codec: Codec, ranks: tuple[int, ...]) -> None:
        self.codec, self.ranks, self.most_bits = codec, ranks, codec.bits * max(ranks)
        self.skips_empty_slots = codec.skips_empty_slots
        self.notes, self._fields = getattr(codec, "notes", ()), len(codec.start(1))

    def start(self, users: int) -> State:
        return tuple(field for _ in range(max(self.ranks)) for field in self.codec.start(users))

    def encode(self, directions: Tensor, state: State) -> tuple[Part2, State]:
        users, size, fields = len(directions), self.codec.bits, list(state)
        bits = torch.zeros(users, self.most_bits, dtype=torch.uint8)
        for layer, direction in enumerate(directions[:, 0].unbind(1)):
            own = self._of_layer(layer)
            sent, fields[own] = self.codec.encode(direction.clone(), tuple(fields[own]))
            source = f"{type(self.codec).__name__}.encode"
            bits[:, layer * size : (layer + 1) * size] = checked_bits(sent, (users, size), source)
        return Part2(bits, [0] * users), tuple(fields)

    def decode(self, rank: int, part2: Part2, state: State) -> tuple[Tensor, list[int], State]:
        codec, layers, fields = self.codec, [], list(state)
        shape = (len(part2.bits), codec.subbands, codec.array.num_ports)
        for layer, bits in enumerate(part2.bits.tensor_split(max(self.ranks), 1)[:rank]):
            own = self._of_layer(layer)
            found, fields[own] = codec.decode(bits.clone(), tuple(fields[own]))
            layers.append(checked_directions(found, shape, f"{type(codec).__name__}.decode"))
        return torch.stack(layers, 1)[:, None], [rank * codec.bits] * shape[0], tuple(fields)

    def _of_layer(self, layer: int) -> slice:
        return slice(layer * self._fields, (layer + 1) * self._fields)
