"""The downlink of all cells, slot by slot."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.bler import mcs_table
from torchcsi.network.carrier import (
    CSI_RS_PERIOD,
    HARQ_ROUND_TRIP,
    MAX_LAYERS,
    REPORT_DELAY,
    data_elements,
)
from torchcsi.network.grouping import by_cell
from torchcsi.network.harq import Harq, TransportBlocks
from torchcsi.network.link_adaptation import Attempt, LinkAdaptation
from torchcsi.network.receiver import mmse_irc_sinr, received_layers
from torchcsi.network.recording import INTERFERER_PERIOD, Fading, HeldCsi
from torchcsi.network.scheduler import Candidates, precode, schedule
from torchcsi.network.traffic import Flows
from torchcsi.tensors import rows_where, seeded

_FAIRNESS_WINDOW = 100  # slots over which proportional fairness averages a UE's throughput
_FIRST_THROUGHPUT = 1000.0  # bits per slot: low, so that a new UE is served soon


@dataclass
class Counters:
    """What has happened so far, for each of F flows or C cells.

    Attributes:
        delivered_bits: [F].
        first_transmissions: [F].
        first_errors: [F], those that failed.
        busy_slots: [C], in which the cell sent anything.
        layers: [C], summed over those slots.
    """

    delivered_bits: Tensor
    first_transmissions: Tensor
    first_errors: Tensor
    busy_slots: Tensor
    layers: Tensor

    def copy(self) -> "Counters":
        return Counters(**{name: count.clone() for name, count in vars(self).items()})

    def since(self, earlier: "Counters") -> "Counters":
        before = vars(earlier)
        return Counters(**{name: count - before[name] for name, count in vars(self).items()})


class _Grants(NamedTuple):
    """The gNBs' decisions for one slot, in which U flows are served.

    Attributes:
        attempt: the flows, with their layers and the MCS for a new block.
        columns: [U, V], the columns of its cell's precoder that carry each flow's layers.
        elements: [U], the resource elements per layer.
        precoders: [S subbands, C cells, M ports, L layers].
        cell_layers: [C], how many layers each cell sends.
    """

    attempt: Attempt
    columns: Tensor
    elements: Tensor
    precoders: Tensor
    cell_layers: Tensor


class _Answers(NamedTuple):
    """ACKs and NACKs of first transmissions, on their way to the gNBs."""

    arrival: int
    attempt: Attempt
    acknowledged: Tensor


class Network:
    """The gNBs, the air and the UEs' receivers.

    The gNBs' part, `_grant`, reads the reports, the queues and the ACKs, and never the channel.

    Args:
        fading: the true channels.
        csi: what the gNBs hold of them.
        flows: the traffic.
        generator: on the CPU; for the receivers' errors and for which blocks fail.
        max_layers: that a cell may send at once.
        multi_user: whether a cell may serve several UEs in one slot.
        ideal_receiver: whether the UEs demodulate with exact channels and covariances.
        leakage_db: fixes the scheduler's allowance for leakage, which is otherwise learned.

    Attributes:
        slot: the number of the next slot.
        counters: what has happened so far.
        finished: [F], the slot after each flow's last bit was decoded, or -1.
    """

    def __init__(
        self,
        fading: Fading,
        csi: HeldCsi,
        flows: Flows,
        generator: torch.Generator,
        *,
        max_layers: int = MAX_LAYERS,
        multi_user: bool = True,
        ideal_receiver: bool = False,
        leakage_db: float | None = None,
    ) -> None:
        device = fading.serving.device
        num_subbands, _, _, max_rank, _ = csi.directions.shape
        num_flows = len(flows.ues)
        self._fading = fading
        self._csi = csi
        self._generator = generator
        # The receivers' draws depend on the schedule, so they have a stream of their own.
        receiver_generator = seeded(int(torch.randint(2**62, (), generator=generator)))
        self._receiver_generator = None if ideal_receiver else receiver_generator
        self._max_layers = max_layers
        self._multi_user = multi_user
        self._table = mcs_table(device)

        self._ues = flows.ues.to(device)
        self._arrivals = flows.arrivals.to(device)
        self._cells = fading.cells[self._ues, 0]
        self._flow_bits = flows.bits
        self._queued_bits = torch.full_like(self._ues, flows.bits)
        self._mean_throughput = torch.full((num_flows,), _FIRST_THROUGHPUT, device=device)
        self._harq = Harq(num_flows, num_subbands, max_rank, device)
        self._answers: deque[_Answers] = deque()
        self._adaptation = LinkAdaptation(self._table, num_flows, max_rank, leakage_db)

        self.slot = 0
        self.finished = torch.full_like(self._ues, -1)
        self.counters = Counters(
            delivered_bits=torch.zeros_like(self._ues),
            first_transmissions=torch.zeros_like(self._ues),
            first_errors=torch.zeros_like(self._ues),
            busy_slots=self._ues.new_zeros(fading.num_cells),
            layers=self._ues.new_zeros(fading.num_cells),
        )

    @torch.inference_mode()
    def run(self, num_slots: int) -> Counters:
        """Go on for so many slots, and return what happened in them."""
        before = self.counters.copy()
        for _ in range(num_slots):
            self._step()
            self.slot += 1
        return self.counters.since(before)

    def _step(self) -> None:
        # Every flow draws in every slot, so that all codecs meet the same luck.
        luck = torch.rand(len(self._ues), generator=self._generator).to(self._ues.device)
        self._queued_bits += self._harq.bits_given_up(self.slot)
        if self._answers and self._answers[0].arrival == self.slot:
            answers = self._answers.popleft()
            self._adaptation.update(answers.attempt, answers.acknowledged)

        age = self.slot - self._arrivals
        position = self._fading.position(age.clamp(min=0))
        occasion = (position - REPORT_DELAY).clamp(min=0) // CSI_RS_PERIOD
        ranks = self._csi.ranks[self._ues, occasion]
        has_report = (age >= REPORT_DELAY) & (ranks > 0)
        has_data = (self._queued_bits > 0) | (self._harq.due_layers(self.slot) > 0)
        waiting = rows_where(has_report & has_data)
        if len(waiting) == 0:
            return

        grants = self._grant(waiting, occasion[waiting])
        served = grants.attempt.flows
        sent_bits = torch.zeros_like(self._mean_throughput)
        if len(served) > 0:
            sinr = self._sinr(grants, position[served])
            sent_bits[served] = self._deliver(grants, sinr, luck[served]).float()

        window = (age[waiting] - REPORT_DELAY + 2).clamp(max=_FAIRNESS_WINDOW)
        mean = self._mean_throughput[waiting]
        self._mean_throughput[waiting] = mean.lerp(sent_bits[waiting], 1 / window).clamp(min=1)
        self.counters.busy_slots += grants.cell_layers > 0
        self.counters.layers += grants.cell_layers

    def _grant(self, flows: Tensor, occasions: Tensor) -> _Grants:
        """Schedule the `flows` [N] that have data, by their reports on the `occasions` [N]."""
        ues = self._ues[flows]
        ranks = self._csi.ranks[ues, occasions]
        link = self._adaptation.model(flows, ranks, self._csi.cqi[ues, occasions])
        due_layers = self._harq.due_layers(self.slot)[flows]
        most_layers = torch.where(due_layers > 0, due_layers, ranks)

        table = by_cell(self._cells[flows], self._fading.num_cells)
        candidates = Candidates(
            directions=self._csi.directions[:, ues[table.items], occasions[table.items]],
            link=link.of(table.items),
            weights=self._mean_throughput[flows].reciprocal()[table.items],
            most_layers=most_layers[table.items] * table.present,
            must_send=(due_layers > 0)[table.items] & table.present,
        )
        if not self._multi_user:
            candidates = _best_alone(candidates)
        allocation = schedule(candidates, self._max_layers)
        precoding = precode(candidates, allocation)

        # From here on there is one row for each flow that is served.
        layers = allocation.layers.flatten()[table.places]
        served = rows_where(layers > 0)
        layers = layers[served]
        cells = self._cells[flows[served]]
        cell_layers = allocation.in_use.sum(1)
        max_rank = candidates.directions.shape[3]
        layer = torch.arange(max_rank, device=flows.device)
        indices = (table.places[served] % table.items.shape[1])[:, None] * max_rank + layer
        carries = (indices[:, :, None] == allocation.chosen[cells, None]) & allocation.in_use[
            cells, None
        ]
        columns = carries.long().argmax(-1)

        capacity = precoding.sinr[cells[:, None], columns].log1p() * (layer < layers[:, None])
        expected_sinr = (capacity.sum(1) / layers).expm1()
        leaked = link.of(served).leaked(layers, cell_layers[cells])
        attempt = Attempt(
            flows=flows[served],
            ranks=ranks[served],
            layers=layers,
            leakage_share=leaked / (leaked + cell_layers[cells]),
            mcs=self._adaptation.choose_mcs(expected_sinr),
        )
        elements = data_elements(cell_layers[cells], precoding.precoders.shape[2])
        return _Grants(attempt, columns, elements, precoding.precoders, cell_layers)

    def _sinr(self, grants: _Grants, positions: Tensor) -> Tensor:
        """The true SINR [U, S, V] of the served flows, which are at the recorded `positions`."""
        fading = self._fading
        precoders = grants.precoders
        ues = self._ues[grants.attempt.flows]
        cells = fading.cells[ues]
        device = ues.device

        rows = ues * fading.num_slots + positions
        own_cell = received_layers(fading.serving.flatten(1, 2), rows, cells[:, 0], precoders)
        in_use = (
            torch.arange(grants.columns.shape[1], device=device) < grants.attempt.layers[:, None]
        )
        wanted = own_cell.take_along_dim(grants.columns[None, :, None], -1) * in_use[:, None]
        column = torch.arange(precoders.shape[-1], device=device)
        is_own = ((grants.columns[:, :, None] == column) & in_use[:, :, None]).any(1)
        interference = [own_cell * ~is_own[:, None]]

        _, _, num_interferers, num_samples, _, _ = fading.interfering.shape
        if num_interferers > 0:
            links = ues[:, None] * num_interferers + torch.arange(num_interferers, device=device)
            rows = links * num_samples + positions[:, None] // INTERFERER_PERIOD
            channels = fading.interfering.flatten(1, 3)
            others = received_layers(channels, rows.flatten(), cells[:, 1:].flatten(), precoders)
            interference += others.unflatten(1, links.shape).unbind(2)

        busy_share = (grants.cell_layers > 0).float().mean()
        noise = 1 + busy_share * fading.distant[ues]
        sinr = mmse_irc_sinr(wanted, torch.cat(interference, -1), noise, self._receiver_generator)
        return sinr.transpose(0, 1)

    def _deliver(self, grants: _Grants, sinr: Tensor, luck: Tensor) -> Tensor:
        """Send and decode each served flow's transport block. Returns the new bits [U] sent."""
        attempt = grants.attempt
        flows = attempt.flows
        size = (self._table.efficiency[attempt.mcs] * grants.elements * attempt.layers).long()
        new = TransportBlocks(
            layers=attempt.layers,
            mcs=attempt.mcs,
            size=size,
            data_bits=size.minimum(self._queued_bits[flows]),
            transmissions=torch.zeros_like(size),
            sinr=torch.zeros_like(sinr),
        )
        blocks = self._harq.to_send(self.slot, flows, new).received(sinr)
        decoded = luck >= blocks.error_rates(self._table)
        self._harq.record(self.slot, flows, blocks, decoded)

        is_first = blocks.transmissions == 1
        firsts = rows_where(is_first)
        first_attempts = Attempt(*(field[firsts] for field in attempt))
        self._answers.append(_Answers(self.slot + HARQ_ROUND_TRIP, first_attempts, decoded[firsts]))

        new_bits = blocks.data_bits * is_first
        counters = self.counters
        self._queued_bits[flows] -= new_bits
        counters.delivered_bits[flows] += blocks.data_bits * decoded
        counters.first_transmissions[flows] += is_first
        counters.first_errors[flows] += is_first & ~decoded
        complete = counters.delivered_bits[flows] >= self._flow_bits
        self.finished[flows] = torch.where(complete, self.slot + 1, -1)
        return new_bits


def _best_alone(candidates: Candidates) -> Candidates:
    """With only one UE left in each cell: a retransmission's, or the proportional-fair choice."""
    layers = candidates.most_layers.clamp(min=1)
    link = candidates.link
    rate = candidates.most_layers * link.sinr(layers, layers).log1p()
    priority = (rate * candidates.weights).masked_fill(candidates.must_send, torch.inf)
    places = torch.arange(priority.shape[1], device=priority.device)
    is_best = places == priority.argmax(1, keepdim=True)
    return candidates._replace(most_layers=candidates.most_layers * is_best)
