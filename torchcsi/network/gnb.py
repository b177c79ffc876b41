"""The gNBs of all cells. They know the reports and the ACKs, and never see a channel."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.bler import McsTable
from torchcsi.network.carrier import FULL_CSI_RS, MAX_LAYERS, data_elements
from torchcsi.network.grouping import by_cell
from torchcsi.network.link_adaptation import Attempt, LinkAdaptation
from torchcsi.network.recording import HeldCsi
from torchcsi.network.scheduler import Allocation, CellCandidates, best_alone, precode, schedule

_FAIRNESS_WINDOW = 100  # slots over which proportional fairness averages a UE's throughput
_FIRST_THROUGHPUT = 1000.0  # bits per slot: low, so that a new UE is served soon


@dataclass(frozen=True, kw_only=True)
class GnbSettings:
    """How every gNB is configured.

    Attributes:
        max_layers: that a cell may send at once.
        multi_user: whether a cell may serve several UEs in one slot.
        leakage_db: fixes the scheduler's allowance for leakage, which is otherwise learned.
        pilot_elements: the resource elements of one CSI-RS occasion.
    """

    max_layers: int = MAX_LAYERS
    multi_user: bool = True
    leakage_db: float | None = None
    pilot_elements: int = FULL_CSI_RS


class Grants(NamedTuple):
    """The decisions for one slot, in which U flows are served.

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


class Gnbs:
    """Schedules F flows in C cells, and chooses their precoders and MCS.

    Args:
        csi: the reports of the drop's UEs.
        ues: [F], whose reports each flow sends.
        cells: [F], the cell that serves each flow.
    """

    def __init__(
        self,
        settings: GnbSettings,
        table: McsTable,
        csi: HeldCsi,
        ues: Tensor,
        cells: Tensor,
        num_cells: int,
    ) -> None:
        self._multi_user = settings.multi_user
        self._csi = csi
        self._ues = ues
        self._cells = cells
        self._num_cells = num_cells
        self._max_rank = csi.directions.shape[3]
        elements = data_elements(settings.pilot_elements)
        self._elements = elements[: settings.max_layers + 1].to(ues.device)
        self._adaptation = LinkAdaptation(table, len(ues), self._max_rank, settings.leakage_db)
        self._mean_throughput = torch.full((len(ues),), _FIRST_THROUGHPUT, device=ues.device)

    def grant(self, flows: Tensor, occasions: Tensor, due_layers: Tensor) -> Grants:
        """Decide what to send in this slot.

        Args:
            flows: [N], those that have data and a report.
            occasions: [N], the CSI-RS occasion of each one's latest report.
            due_layers: [N], the layers of each one's retransmission, or zero.
        """
        ues = self._ues[flows]
        ranks = self._csi.ranks[ues, occasions]
        link = self._adaptation.model(flows, ranks, self._csi.cqi[ues, occasions])
        is_due = due_layers > 0
        table = by_cell(self._cells[flows], self._num_cells)
        candidates = CellCandidates(
            directions=self._csi.directions[:, ues[table.items], occasions[table.items]],
            link=link.of(table.items),
            weights=self._mean_throughput[flows].reciprocal()[table.items],
            most_layers=torch.where(is_due, due_layers, ranks)[table.items] * table.present,
            must_send=is_due[table.items] & table.present,
        )
        if not self._multi_user:
            candidates = best_alone(candidates)
        allocation = schedule(candidates, self._elements)
        precoding = precode(candidates, allocation)
        cell_layers = allocation.in_use.sum(1)

        # From here on there is one row for each flow that is served.
        layers = allocation.layers.flatten()[table.places]
        served = layers.nonzero()[:, 0]
        layers = layers[served]
        cells = self._cells[flows[served]]
        columns = self._columns(allocation, cells, table.places[served] % table.items.shape[1])

        # One MCS serves all of a flow's layers, so it is chosen for their mean capacity.
        in_use = torch.arange(self._max_rank, device=flows.device) < layers[:, None]
        capacity = precoding.sinr[cells[:, None], columns].log1p() * in_use
        expected_sinr = (capacity.sum(1) / layers).expm1()
        leaked = link.of(served).leaked(layers, cell_layers[cells])
        attempt = Attempt(
            flows=flows[served],
            ranks=ranks[served],
            layers=layers,
            leakage_share=leaked / (leaked + cell_layers[cells]),
            mcs=self._adaptation.choose_mcs(expected_sinr),
        )
        elements = self._elements[cell_layers[cells]]
        return Grants(attempt, columns, elements, precoding.precoders, cell_layers)

    def hear(self, attempt: Attempt, acknowledged: Tensor) -> None:
        """Take in the ACKs and NACKs [U] of one slot's first transmissions."""
        self._adaptation.update(attempt, acknowledged)

    def count(self, flows: Tensor, bits: Tensor, slots_so_far: Tensor) -> None:
        """Add this slot's new `bits` [N] to the mean throughput of the `flows` that had data.

        A flow that has been there for only `slots_so_far` [N] has its mean over those.
        """
        window = (slots_so_far + 1).clamp(max=_FAIRNESS_WINDOW)
        mean = self._mean_throughput[flows].lerp(bits.float(), 1 / window)
        self._mean_throughput[flows] = mean.clamp(min=1)

    def _columns(self, allocation: Allocation, cells: Tensor, places: Tensor) -> Tensor:
        """Where the layers [U, V] of the UEs at these `places` of their `cells` were chosen."""
        layer = torch.arange(self._max_rank, device=cells.device)
        wanted = places[:, None] * self._max_rank + layer
        matches = wanted[:, :, None] == allocation.chosen[cells, None]
        return (matches & allocation.in_use[cells, None]).long().argmax(-1)
