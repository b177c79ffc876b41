"""The standard's codebooks as a codec, whose payload is part 2 of the standard's report."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import as_array
from torchcsi.feedback.codebooks.config import ReportConfig
from torchcsi.feedback.codebooks.fields import Reader
from torchcsi.feedback.codec import Codec, Payload
from torchcsi.feedback.state import State


class Codebook(Codec):
    """The codebook of `config`. A PMI describes the precoder, which is the directions' conjugate.

    Args:
        subbands: those of the directions. They are the configuration's, unless its PMI is wideband.
    """

    joint_layers = True

    def __init__(self, config: ReportConfig, subbands: int) -> None:
        super().__init__(as_array(config.array), subbands, config.most_bits)
        self.config = config
        self.notes = config.notes
        self.num_intervals = config.intervals

    def payload_lengths(self, rank: int) -> Sequence[int]:
        """Part 2's length for each value of part 1's K - 1. Type I has one length per rank."""
        sizes = range(self.config.part1.num_sizes)
        return [self.config.format.length(rank, size) for size in sizes]

    def encode(self, direction: Tensor, state: State) -> tuple[Payload, State]:
        precoders = direction.numpy(force=True).conj()
        precoders = precoders.reshape(len(precoders), self.num_intervals, *precoders.shape[-3:])
        bits = np.zeros((len(precoders), self.bits), np.uint8)
        sizes = []
        for user, indices in enumerate(self.config.search(precoders)):
            size, part2 = self.config.format.write(indices)
            bits[user, : len(part2)] = part2
            sizes.append(size)
        return Payload(torch.from_numpy(bits), torch.tensor(sizes)), state

    def decode(self, bits: Payload, state: State) -> tuple[Tensor, State]:
        assert bits.size is not None
        precoders = []
        for part2, size in zip(bits.bits.numpy(force=True), bits.size.tolist(), strict=True):
            reader = Reader(part2)
            indices = self.config.format.read(bits.rank, size, reader)
            reader.finish()
            precoders.append(self.config.format.layers(indices)[..., : self.array.num_ports])
        directions = torch.from_numpy(np.stack(precoders).conj())
        # A wideband PMI holds in every subband. One interval needs no axis.
        return directions.expand(-1, -1, -1, self.subbands, -1).squeeze(1), state
