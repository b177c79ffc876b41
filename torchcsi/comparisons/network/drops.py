"""One drop of a comparison, and the samples that a codec yields on it.

Every sample belongs to a group, which is a site of one drop. The intervals resample those groups.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.deployments import Deployment
from torchcsi.channels.drop import SECTORS, Drop, drop_network
from torchcsi.comparisons.network.methods import NetworkMethod
from torchcsi.comparisons.network.options import NetworkOptions
from torchcsi.feedback.building import allowed_ranks
from torchcsi.link.cell_pilots import CellPilots
from torchcsi.link.signals import Measurement
from torchcsi.metrics.sgcs import sgcs
from torchcsi.metrics.summary import Samples
from torchcsi.network.carrier import (
    CSI_RS_PERIOD,
    FULL_CSI_RS,
    NUM_PRBS,
    SLOT_SECONDS,
    SUBCARRIERS_PER_PRB,
)
from torchcsi.network.gnb import GnbSettings
from torchcsi.network.reporting import Reports, run_reports
from torchcsi.network.sampling import DropSampler
from torchcsi.network.simulator import Counters, Network
from torchcsi.network.traffic import Flows, ftp_files, full_buffer
from torchcsi.tensors import seeded

# Streams of random draws. The first keeps them apart from other commands' with the same seed.
_NETWORK = 7
_PLACES = 0
_CSI_RS = 1
_ARRIVALS = 2
_AIR = 3

# After the last scored file has arrived, the network runs on for up to so many slots.
_SLOTS_TO_FINISH = 500
_SLOTS_PER_CHECK = 25


class Traffic(NamedTuple):
    """A point of the comparison: FTP at a `load` in Mbit/s per cell, or full buffer with None."""

    load: float | None

    @property
    def label(self) -> str:
        return "full buffer" if self.load is None else f"FTP at {self.load:g} Mbit/s"


def place_ues(deployment: Deployment, options: NetworkOptions, number: int) -> Drop:
    """The drop of this number."""
    generator = seeded(options.seed, _NETWORK, number, _PLACES)
    return drop_network(deployment, options.sites, generator=generator)


def draw_files(options: NetworkOptions, load: float, number: int) -> Flows:
    """The files that arrive in the drop of this number."""
    num_cells = SECTORS * options.sites
    num_slots = options.warm_up + options.ftp_slots + _SLOTS_TO_FINISH
    generator = seeded(options.seed, _NETWORK, number, _ARRIVALS)
    return ftp_files(num_cells * options.ues_per_cell, 1e6 * load * num_cells, num_slots, generator)


def is_scored(files: Flows, options: NetworkOptions) -> Tensor:
    """[F]: the files that arrive after the warm-up and before the end."""
    since_warm_up = files.arrivals - options.warm_up
    return (since_warm_up >= 0) & (since_warm_up < options.ftp_slots)


class DropTrials:
    """A drop's channels and the UEs' measurements, which all codecs share."""

    def __init__(
        self, deployment: Deployment, options: NetworkOptions, number: int, device: torch.device
    ) -> None:
        self._antennas = deployment.antennas
        self._options = options
        self._number = number
        self._max_rank = max(allowed_ranks(options.rank, self._antennas.array.num_ports))
        drop = place_ues(deployment, options, number)
        cell_pilots = None
        if options.user_channel != "csi-rs":
            cell_pilots = CellPilots(
                kind=options.user_channel,
                count=options.pilot_count,
                num_ports=self._antennas.array.num_ports,
                num_subcarriers=NUM_PRBS * SUBCARRIERS_PER_PRB,
            )
        self._sampler = DropSampler(drop, options.fading_slots, device, cell_pilots)
        self._fading = self._sampler.fading()
        longest_period = round(max(options.periods) / CSI_RS_PERIOD)
        self._truth = self._sampler.true_layers(self._max_rank, longest_period)
        self._measured: dict[Any, list[Measurement]] = {}

    def measure(self, method: NetworkMethod, points: list[Traffic]) -> list[Samples]:
        """Run the codec once, and then the network under each kind of traffic."""
        options = self._options
        build = partial(method.scheme, self._antennas, len(self._fading.cells), options.rank)
        num_occasions = options.fading_slots // CSI_RS_PERIOD
        reports = run_reports(build, self._measurements(method), method.period, num_occasions)
        of_reports = self._report_samples(reports)
        found = []
        for traffic in points:
            if traffic.load is None:
                found.append(of_reports | self._full_buffer_samples(reports))
            else:
                found.append(of_reports | self._ftp_samples(reports, traffic.load))
        return found

    def _measurements(self, method: NetworkMethod) -> list[Measurement]:
        """Only the latest kind is kept, for they are as large as the channels."""
        kind = (method.period, method.aheads)
        if kind not in self._measured:
            self._measured.clear()
            generator = seeded(self._options.seed, _NETWORK, self._number, _CSI_RS)
            self._measured[kind] = self._sampler.measurements(
                self._fading, self._max_rank, method.period, method.aheads, generator
            )
        return self._measured[kind]

    def _report_samples(self, reports: Reports) -> Samples:
        """For each UE. A layer's SGCS counts only in the reports that have that layer."""
        occasions = self._truth.occasions
        held = reports.csi.directions[:, :, occasions].movedim(0, -2)
        scores = sgcs(held, self._truth.layers)
        ranks = reports.csi.ranks[:, occasions]
        samples = {
            "ue_group": self._groups(self._fading.cells[:, 0]),
            "bits": reports.payload_bits,
            "rank": ranks.float().mean(1),
            "sgcs": scores[..., 0].mean(1),
        }
        for layer in range(1, self._max_rank + 1):
            has_layer = ranks >= layer
            samples[f"sgcs_sum_{layer}"] = (scores[..., layer - 1] * has_layer).sum(1)
            samples[f"sgcs_count_{layer}"] = has_layer.sum(1)
        return {key: values.tolist() for key, values in samples.items()}

    def _full_buffer_samples(self, reports: Reports) -> Samples:
        flows = full_buffer(len(self._fading.cells))
        network = self._network(reports, flows)
        network.run(self._options.warm_up)
        counters = network.run(self._options.slots)
        samples = self._cell_samples(flows, counters, self._options.slots)
        samples["flow_group"] = self._groups(self._fading.cells[:, 0]).tolist()
        samples["throughput"] = _mbit_per_s(counters.delivered_bits, self._options.slots).tolist()
        return samples

    def _ftp_samples(self, reports: Reports, load: float) -> Samples:
        """A file's throughput is its size over the time from its arrival to its last bit.

        One that is still unfinished at the end counts with the bits and the time so far.
        """
        options = self._options
        files = draw_files(options, load, self._number)
        device = self._fading.cells.device
        scored = is_scored(files, options).to(device)
        network = self._network(reports, files)
        network.run(options.warm_up)
        samples = self._cell_samples(files, network.run(options.ftp_slots), options.ftp_slots)
        for _ in range(_SLOTS_TO_FINISH // _SLOTS_PER_CHECK):
            if (network.finished[scored] >= 0).all():
                break
            network.run(_SLOTS_PER_CHECK)

        unfinished = network.finished < 0
        durations = network.finished.masked_fill(unfinished, network.slot) - files.arrivals.to(
            device
        )
        bits = network.counters.delivered_bits
        cells = self._fading.cells[files.ues.to(device), 0]
        samples["flow_group"] = self._groups(cells[scored]).tolist()
        samples["throughput"] = _mbit_per_s(bits[scored], durations[scored]).tolist()
        samples["unfinished"] = unfinished[scored].long().tolist()
        return samples

    def _cell_samples(self, flows: Flows, counters: Counters, num_slots: int) -> Samples:
        all_cells = torch.arange(self._fading.num_cells, device=self._fading.cells.device)
        cells = self._fading.cells[flows.ues.to(all_cells.device), 0]

        def per_cell(of_flows: Tensor) -> Tensor:
            return torch.zeros_like(all_cells).index_add_(0, cells, of_flows)

        samples = {
            "cell_group": self._groups(all_cells),
            "cell_throughput": _mbit_per_s(per_cell(counters.delivered_bits), num_slots),
            "first_transmissions": per_cell(counters.first_transmissions),
            "first_errors": per_cell(counters.first_errors),
            "busy": counters.busy_slots / num_slots,
            "layers": counters.layers / num_slots,
        }
        return {key: values.tolist() for key, values in samples.items()}

    def _network(self, reports: Reports, flows: Flows) -> Network:
        options = self._options
        settings = GnbSettings(
            max_layers=options.max_layers,
            multi_user=not options.single_user,
            leakage_db=options.leakage,
            pilot_elements=FULL_CSI_RS if options.user_channel == "csi-rs" else options.pilot_count,
        )
        generator = seeded(options.seed, _NETWORK, self._number, _AIR)
        return Network(
            self._fading, reports.csi, flows, settings, generator, options.ideal_receiver
        )

    def _groups(self, cells: Tensor) -> Tensor:
        """The group of each of the `cells`: its site, or the cell itself if there is one site."""
        cells_per_group = SECTORS if self._options.sites > 1 else 1
        return (self._number * self._fading.num_cells + cells) // cells_per_group


def _mbit_per_s(bits: Tensor, slots: Tensor | int) -> Tensor:
    return bits / (slots * SLOT_SECONDS * 1e6)
