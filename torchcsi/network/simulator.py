"""The downlink of all cells, slot by slot."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.bler import mcs_table
from torchcsi.network.carrier import CSI_RS_PERIOD, HARQ_ROUND_TRIP, REPORT_DELAY
from torchcsi.network.gnb import Gnbs, GnbSettings, Grants
from torchcsi.network.harq import Harq, TransportBlocks
from torchcsi.network.link_adaptation import Attempt
from torchcsi.network.receiver import mmse_irc_sinr, received_layers
from torchcsi.network.recording import INTERFERER_PERIOD, Fading, HeldCsi
from torchcsi.network.traffic import Flows
from torchcsi.tensors import rows_where, seeded, take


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


class _Answers(NamedTuple):
    """ACKs and NACKs of first transmissions, on their way to the gNBs."""

    arrival: int
    attempt: Attempt
    acknowledged: Tensor


class Network:
    """The gNBs, the air and the UEs' receivers.

    Args:
        fading: the true channels.
        csi: what the gNBs hold of them.
        flows: the traffic.
        settings: of the gNBs.
        generator: on the CPU; for the receivers' errors and for which blocks fail.
        ideal_receiver: whether the UEs demodulate with exact channels and covariances.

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
        settings: GnbSettings,
        generator: torch.Generator,
        ideal_receiver: bool = False,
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
        self._table = mcs_table(device)

        self._ues = flows.ues.to(device)
        self._arrivals = flows.arrivals.to(device)
        self._flow_bits = flows.bits
        self._queued_bits = torch.full_like(self._ues, flows.bits)
        self._harq = Harq(num_flows, num_subbands, max_rank, device)
        self._answers: deque[_Answers] = deque()
        cells = fading.cells[self._ues, 0]
        self._gnbs = Gnbs(settings, self._table, csi, self._ues, cells, fading.num_cells)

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
        # A transport block fails if its flow's `luck` is below its error rate. Every flow draws in
        # every slot, so that all codecs meet the same luck.
        luck = torch.rand(len(self._ues), generator=self._generator).to(self._ues.device)
        self._queued_bits += self._harq.bits_given_up(self.slot)
        if self._answers and self._answers[0].arrival == self.slot:
            answers = self._answers.popleft()
            self._gnbs.hear(answers.attempt, answers.acknowledged)

        # A flow's age gives its place in the recording, and so its latest report that has arrived.
        age = self.slot - self._arrivals
        position = self._fading.position(age.clamp(min=0))
        occasion = (position - REPORT_DELAY).clamp(min=0) // CSI_RS_PERIOD
        ranks = self._csi.ranks[self._ues, occasion]
        has_report = (age >= REPORT_DELAY) & (ranks > 0)
        due_layers = self._harq.due_layers(self.slot)
        has_data = (self._queued_bits > 0) | (due_layers > 0)
        waiting = rows_where(has_report & has_data)
        if len(waiting) == 0:
            return

        grants = self._gnbs.grant(waiting, occasion[waiting], due_layers[waiting])
        served = grants.attempt.flows
        new_bits = torch.zeros_like(self._queued_bits)
        if len(served) > 0:
            sinr = self._sinr(grants, position[served])
            new_bits[served] = self._deliver(grants, sinr, luck[served])
        self._gnbs.count(waiting, new_bits[waiting], age[waiting] - REPORT_DELAY + 1)
        self.counters.busy_slots += grants.cell_layers > 0
        self.counters.layers += grants.cell_layers

    def _sinr(self, grants: Grants, positions: Tensor) -> Tensor:
        """The true SINR [U served flows, S subbands, V layers].

        `positions` [U] is each flow's slot in the recording.
        """
        fading = self._fading
        precoders = grants.precoders
        ues = self._ues[grants.attempt.flows]
        cells = fading.cells[ues]
        device = ues.device

        # Of its own cell's layers, some are a UE's own, and the rest interfere.
        rows = ues * fading.num_slots + positions
        own_cell = received_layers(fading.serving.flatten(1, 2), rows, cells[:, 0], precoders)
        in_use = (
            torch.arange(grants.columns.shape[1], device=device) < grants.attempt.layers[:, None]
        )
        wanted = own_cell.take_along_dim(grants.columns[None, :, None], -1) * in_use[:, None]
        column = torch.arange(precoders.shape[-1], device=device)
        is_own = ((grants.columns[:, :, None] == column) & in_use[:, :, None]).any(1)
        interference = [own_cell * ~is_own[:, None]]

        # All layers of the strongest other cells interfere.
        _, _, num_interferers, num_samples, _, _ = fading.interfering.shape
        if num_interferers > 0:
            links = ues[:, None] * num_interferers + torch.arange(num_interferers, device=device)
            rows = links * num_samples + positions[:, None] // INTERFERER_PERIOD
            channels = fading.interfering.flatten(1, 3)
            others = received_layers(channels, rows.flatten(), cells[:, 1:].flatten(), precoders)
            interference += others.unflatten(1, links.shape).unbind(2)

        # The remaining cells are white noise, on top of the thermal noise of one.
        busy_share = (grants.cell_layers > 0).float().mean()
        noise = 1 + busy_share * fading.distant[ues]
        sinr = mmse_irc_sinr(wanted, torch.cat(interference, -1), noise, self._receiver_generator)
        return sinr.transpose(0, 1)

    def _deliver(self, grants: Grants, sinr: Tensor, luck: Tensor) -> Tensor:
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
        first_attempts = take(attempt, firsts)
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
