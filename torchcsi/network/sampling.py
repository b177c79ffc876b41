"""From a drop's rays to the channels that the data cross, and to what the UEs measure of them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.coefficients import RayChannel
from torchcsi.channels.drop import Drop
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.subbands import BandwidthPart
from torchcsi.link.cell_pilots import CellPilots
from torchcsi.link.receiver import UeReceiver
from torchcsi.link.signals import Measurement
from torchcsi.network.carrier import (
    CSI_RS_PERIOD,
    NUM_PRBS,
    NUM_SUBBANDS,
    SLOT_SECONDS,
    SUBCARRIERS_PER_PRB,
)
from torchcsi.network.estimation import (
    PilotTracking,
    by_subband,
    csi_im_whitening,
    csi_rs_estimate,
    interference_root,
)
from torchcsi.network.recording import INTERFERER_PERIOD, Fading, first_repeated
from torchcsi.sensing.pilots import Pilots

SUBBANDS = BandwidthPart(NUM_PRBS, NUM_PRBS // NUM_SUBBANDS)

_SGCS_OCCASIONS = 4  # on which fresh reports are scored
# This bounds the predictor's memory. It is the same on every device, because noise is drawn for
# one group after another.
_UES_AT_ONCE = 16


class TrueLayers(NamedTuple):
    """The eigenvectors [B, n, V, S, M] that the reports on the `occasions` [n] should have had.

    They are those of the true channel 5 ms after the CSI-RS, when the report is in use.
    """

    occasions: Tensor
    layers: Tensor


class DropSampler:
    """Samples a drop of B UEs over the `num_slots` slots of a recording.

    With `cell_pilots` the UEs estimate their channels from those, in place of CSI-RS.
    """

    def __init__(
        self,
        drop: Drop,
        num_slots: int,
        device: torch.device,
        cell_pilots: CellPilots | None = None,
    ) -> None:
        self._cell_pilots = cell_pilots
        self._drop = drop
        self._num_slots = num_slots
        self._num_occasions = num_slots // CSI_RS_PERIOD
        self._device = device
        self._prbs = drop.deployment.prb_frequencies()
        # One PRB stands for each subband: the first of subband 0, the second of subband 1, and so
        # on in turn. Always taking a middle one would flatter the precoder, which fits those best.
        subband = torch.arange(NUM_SUBBANDS)
        width = SUBBANDS.subband_size
        self._data_frequencies = self._prbs[subband * width + subband % width]

    def fading(self) -> Fading:
        """The channels of the data, from each UE's own cell and its strongest interferers."""
        drop = self._drop
        antennas = drop.deployment.antennas
        num_ues, num_links = drop.cells.shape
        times = SLOT_SECONDS * torch.arange(self._num_slots)
        held_times = times[::INTERFERER_PERIOD]
        matrix = (antennas.ue_antennas, antennas.array.num_ports)

        def empty(*axes: int) -> Tensor:
            shape = (NUM_SUBBANDS, num_ues, *axes, *matrix)
            return torch.empty(shape, dtype=torch.complex64, device=self._device)

        serving = empty(len(times))
        interfering = empty(num_links - 1, len(held_times))
        for ues, links in self._groups():
            serving[:, ues] = links[:, 0].response(times, self._data_frequencies).movedim(-1, 0)
            others = links[:, 1:].response(held_times, self._data_frequencies)
            interfering[:, ues] = others.movedim(-1, 0)
        return Fading(
            num_cells=len(drop.cell_positions),
            cells=drop.cells.to(self._device),
            serving=serving,
            interfering=interfering,
            distant=(drop.background - 1).float().to(self._device),
        )

    def true_layers(self, num_layers: int, longest_period: int) -> TrueLayers:
        """The true eigenvectors in the recording's repeated part.

        A few occasions suffice if each has a fresh report. With a `longest_period` of several
        occasions all are needed, so that every age of a report has its share.
        """
        count = self._num_occasions
        occasions = torch.arange(first_repeated(count), count)
        if longest_period == 1:
            spread = torch.linspace(first_repeated(count), count - 1, _SGCS_OCCASIONS)
            occasions = spread.long().unique()
        times = SLOT_SECONDS * CSI_RS_PERIOD * (occasions + 1)
        parts = []
        for _, links in self._groups(serving_only=True):
            response = links[:, 0].response(times, self._prbs)
            parts.append(user_layers(response, SUBBANDS, num_layers))
        return TrueLayers(occasions.to(self._device), torch.cat(parts))

    def measurements(
        self,
        fading: Fading,
        num_layers: int,
        period: int,
        aheads: tuple[int, ...],
        generator: torch.Generator,
    ) -> list[Measurement]:
        """What the UEs hand to their codec on every `period`-th CSI-RS occasion.

        The eigenvectors are those of the estimated channel. The response, from which RI and CQI
        are chosen, is whitened by the interference that the UE has measured on CSI-IM.

        Args:
            fading: what `fading()` gave.
            num_layers: V.
            period: in occasions.
            aheads: how many occasions ahead a report looks, for each time that it describes. It is
                (0,) without prediction.
            generator: on the CPU, for the noise. It draws the same whatever the other arguments.
        """
        num_ues = len(fading.cells)
        array = self._drop.deployment.antennas.array
        num_antennas, num_ports = fading.serving.shape[-2:]
        slots = range(0, self._num_slots, CSI_RS_PERIOD)
        found = [
            Measurement(
                layers=fading.serving.new_empty(
                    num_ues, len(aheads), num_layers, NUM_SUBBANDS, num_ports
                ),
                response=fading.serving.new_empty(num_ues, num_antennas, num_ports, NUM_PRBS),
                snr_db=torch.zeros(num_ues, device=self._device),
            )
            for _ in slots[::period]
        ]
        pilots = None
        if self._cell_pilots is not None:
            pilots = list(islice(self._cell_pilots.slots(generator), self._num_occasions))
        for ues, links in self._groups(serving_only=True):
            receiver = UeReceiver(array, SUBBANDS, num_layers, max(aheads))
            roots = [interference_root(fading, ues, slot) for slot in slots]
            estimates = self._estimates(links[:, 0], roots, pilots, generator)
            for occasion, root in enumerate(roots):
                receiver.observe(next(estimates))
                whitening = csi_im_whitening(root, generator)
                if occasion % period == 0:
                    views = [receiver.view(ahead) for ahead in aheads]
                    measurement = found[occasion // period]
                    assert measurement.response is not None
                    measurement.layers[ues] = torch.stack([view.layers for view in views], 1)
                    measurement.response[ues] = by_subband(whitening, views[0].response)
        return found

    def _estimates(
        self,
        links: RayChannel,
        roots: list[Tensor],
        pilots: list[Pilots] | None,
        generator: torch.Generator,
    ) -> Iterator[Tensor]:
        """The UEs' estimates [UEs, R, M, PRBs] of their `links`, one occasion after another."""
        times = SLOT_SECONDS * CSI_RS_PERIOD * torch.arange(self._num_occasions)
        if pilots is None:
            responses = links.response(times, self._prbs)
            for response, root in zip(responses.unbind(1), roots, strict=True):
                yield csi_rs_estimate(response, root, generator)
            return
        deployment = self._drop.deployment
        tracking = PilotTracking(deployment.antennas.array, deployment.antennas.ue_antennas, pilots)
        within_prb = torch.arange(SUBCARRIERS_PER_PRB) - SUBCARRIERS_PER_PRB // 2
        subcarriers = (self._prbs[:, None] + deployment.subcarrier_spacing * within_prb).flatten()
        for time, root in zip(times, roots, strict=True):
            yield tracking.estimate(links.response(time[None], subcarriers)[:, 0], root, generator)

    def _groups(self, serving_only: bool = False) -> Iterator[tuple[slice, RayChannel]]:
        """A few UEs at a time, with their links [UEs, 1 + interferers]."""
        drop = self._drop
        for start in range(0, len(drop.cells), _UES_AT_ONCE):
            ues = slice(start, start + _UES_AT_ONCE)
            rays = drop.rays[ues, :1] if serving_only else drop.rays[ues]
            yield ues, replace(drop, rays=rays).channel(self._device)
