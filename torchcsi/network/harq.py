"""Hybrid ARQ with Chase combining: a failed transport block is sent again, and the SINRs add."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.bler import McsTable
from torchcsi.network.carrier import HARQ_ROUND_TRIP, MAX_TRANSMISSIONS
from torchcsi.tensors import put, take


class TransportBlocks(NamedTuple):
    """One transport block for each of U flows.

    Attributes:
        layers: [U]; zero stands for no block.
        mcs: [U].
        size: [U], in bits.
        data_bits: [U], those that are not padding.
        transmissions: [U], so far.
        sinr: [U, S subbands, V layers], summed over those transmissions.
    """

    layers: Tensor
    mcs: Tensor
    size: Tensor
    data_bits: Tensor
    transmissions: Tensor
    sinr: Tensor

    def received(self, sinr: Tensor) -> "TransportBlocks":
        """After one more transmission, which had the `sinr` [U, S, V]."""
        return self._replace(transmissions=self.transmissions + 1, sinr=self.sinr + sinr)

    def error_rates(self, table: McsTable) -> Tensor:
        """The chance [U] that each block cannot be decoded yet."""
        layer = torch.arange(self.sinr.shape[2], device=self.sinr.device)
        used = (layer < self.layers[:, None, None]).expand_as(self.sinr)
        effective = table.effective_sinr(self.sinr.flatten(1), used.flatten(1), self.mcs)
        return table.block_error_rate(effective, self.mcs, self.size)


class Harq:
    """The blocks that wait for a retransmission, which comes exactly one round trip later.

    A flow therefore has one HARQ process for each slot of the round trip.
    """

    def __init__(
        self, num_flows: int, num_subbands: int, max_rank: int, device: torch.device
    ) -> None:
        def no_blocks() -> TransportBlocks:
            # One row for each of the five fields that come before `sinr`.
            counts = torch.zeros(5, num_flows, dtype=torch.long, device=device)
            sinr = torch.zeros(num_flows, num_subbands, max_rank, device=device)
            return TransportBlocks(*counts, sinr=sinr)  # type: ignore[misc]

        self._processes = [no_blocks() for _ in range(HARQ_ROUND_TRIP)]
        self._given_up = torch.zeros(HARQ_ROUND_TRIP, num_flows, dtype=torch.long, device=device)

    def due_layers(self, slot: int) -> Tensor:
        """The layers [flows] of each flow's retransmission in this slot; zero if it has none."""
        return self._processes[slot % HARQ_ROUND_TRIP].layers

    def bits_given_up(self, slot: int) -> Tensor:
        """The bits [flows] whose last NACK arrives in this slot. They go back into the queue."""
        given_up = self._given_up[slot % HARQ_ROUND_TRIP]
        bits = given_up.clone()
        given_up.zero_()
        return bits

    def to_send(self, slot: int, flows: Tensor, new: TransportBlocks) -> TransportBlocks:
        """For each of the `flows` [U], the block that is due again, or else its `new` one."""
        waiting = take(self._processes[slot % HARQ_ROUND_TRIP], flows)
        is_due = waiting.layers > 0
        fields = []
        for old_field, new_field in zip(waiting, new, strict=True):
            condition = is_due.view(-1, *[1] * (old_field.ndim - 1))
            fields.append(torch.where(condition, old_field, new_field))
        return TransportBlocks(*fields)

    def record(self, slot: int, flows: Tensor, blocks: TransportBlocks, decoded: Tensor) -> None:
        """Keep those of the `blocks` [U] that were not `decoded`, while they have tries left."""
        process = slot % HARQ_ROUND_TRIP
        gives_up = ~decoded & (blocks.transmissions >= MAX_TRANSMISSIONS)
        retries = ~decoded & ~gives_up
        put(self._processes[process], flows, blocks._replace(layers=blocks.layers * retries))
        self._given_up[process, flows] = blocks.data_bits * gives_up
