"""`torchcsi encode`: a file of channels to a file with a report for every UE and slot."""

from dataclasses import astuple, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import by_user
from torchcsi.checks import require, require_memory, require_range, warn
from torchcsi.comparisons.feedback.poor_reading import poor_reading
from torchcsi.comparisons.feedback.stored_channels import subbands_of, used_band
from torchcsi.feedback.bler import has_link_abstraction
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.options import UciOptions
from torchcsi.feedback.quality import WITHOUT_SIONNA
from torchcsi.feedback.streams import Encoder
from torchcsi.feedback.subbands import BandwidthPart, count_subbands
from torchcsi.io.formats.reports_file import ReportSettings, write_reports
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.jobs.coding.output import UES_AT_ONCE, announce, progress_bar, require_output
from torchcsi.tensors import energy

_ENTRIES_AT_ONCE = 2**25  # of the channel: 256 MiB


class _Reports(NamedTuple):
    """The reports of some UEs.

    Attributes:
        bits: [UE, slot, bit].
        payload_bits: [UE, slot], without the padding.
        empty_slots: how many of the slots had no signal.
        unpredicted_ues: how many UEs reported their latest measurement, because no prediction had
            been better.
    """

    bits: Tensor
    payload_bits: Tensor
    empty_slots: int
    unpredicted_ues: int


class FileEncoder:
    """Reports every slot of every UE in the file of `scenario`.

    The keywords are those of `Encoder`.

    Attributes:
        example: an encoder with the job's settings, which shows the form of its reports.
    """

    def __init__(
        self,
        scenario: Scenario,
        options: UciOptions,
        *,
        codec: str,
        bits: int | None,
        ahead: int,
        intervals: int,
        refresh: int | None,
    ) -> None:
        assert isinstance(scenario.store, ChannelFile)
        self._path = scenario.store.path
        self._weights = options.weights
        self._band, notes = used_band(scenario)
        self._holds_directions = self._band.holds == "directions"
        self._subbands = subbands_of(
            options, self._band.shape[3], self._band.spacing, self._holds_directions
        )
        bandwidth_part = None
        if isinstance(self._subbands, BandwidthPart):
            bandwidth_part = list(astuple(self._subbands))
        self._settings = ReportSettings(
            codec=codec,
            array=str(scenario.array),
            subbands=count_subbands(self._subbands),
            bits=bits,
            ahead=ahead,
            refresh=refresh,
            rank=options.rank,
            bandwidth_part=bandwidth_part,
            subband_cqi=options.subband_cqi,
            intervals=intervals,
            window=options.window,
            port_order=scenario.store.port_order,
            wideband_pmi=options.wideband_pmi,
            pucch=options.pucch,
            cqi_table=options.cqi_table,
        )
        self.example = self._new_encoder()
        self._settings = replace(self._settings, weights_id=self.example.weights_id)

        if self._holds_directions:
            self._check_for_directions()
        elif self.example.has_cqi and not has_link_abstraction():
            notes.append(WITHOUT_SIONNA)
        warn(*scenario.notes, *notes, *self.example.notes)
        warn(*poor_reading(self._band, scenario.array, self._subbands))

    def write(self, out: Path, snr_db: float, device: torch.device) -> None:
        """Write the reports. `snr_db` holds at each UE's mean power over its slots so far."""
        require_output(out, self._path)
        require_range("--snr", snr_db, -100, 200)
        channels, slots, ports, size = self._band.shape
        antennas = self._band.user_antennas
        ues = channels // antennas
        require_memory("the reports", ues * slots * self.example.bits)

        entries_per_ue = slots * antennas * ports * size
        ues_at_once = max(1, min(UES_AT_ONCE, _ENTRIES_AT_ONCE // entries_per_ue))
        groups = []
        with progress_bar(ues * slots) as bar:
            for first in range(0, ues, ues_at_once):
                stored = self._band.read(first * antennas, (first + ues_at_once) * antennas, slots)
                groups.append(self._encode(by_user(stored.to(device), antennas), snr_db, bar))

        if empty := sum(group.empty_slots for group in groups):
            warn(f"{empty} slots have no signal; the gNB keeps the report before each")
        if unpredicted := sum(group.unpredicted_ues for group in groups):
            warn(f"For {unpredicted} UEs no prediction beat the last slot, so that slot was sent")

        bits = torch.cat([group.bits for group in groups])
        arrays = {"bits": bits}
        part1_bits = self.example.part1_bits
        if 0 < part1_bits < self.example.bits:
            payload_bits = torch.cat([group.payload_bits for group in groups])
            arrays = {
                "part1": bits[..., :part1_bits],
                "part2": bits[..., part1_bits:],
                "part2_length": payload_bits - part1_bits,
            }
        write_reports(out, {name: array.numpy() for name, array in arrays.items()}, self._settings)
        announce(out, arrays)

    def _new_encoder(self) -> Encoder:
        arguments = self._settings.shared_arguments()
        return Encoder(**arguments, ahead=self._settings.ahead, weights=self._weights)

    def _check_for_directions(self) -> None:
        """A file of directions has a UE's layers where a file of channels has its antennas."""
        settings = self._settings
        require(
            len(self.example.ranks) == 1 and settings.ahead == 0 and settings.intervals == 1,
            "a file of directions has no channel to predict, or to choose a rank from",
        )
        rank = self.example.ranks[0]
        layers = self._band.user_antennas
        require(rank <= layers, f"rank {rank} needs {rank} layers on an axis layer, not {layers}")

    def _encode(self, channels: Tensor, snr_db: float, bar: tqdm) -> _Reports:
        """The reports for channels [UE, slot, R antennas, M ports, N subcarriers]."""
        encoder = self._new_encoder()
        level = _RunningLevel(len(channels), channels.device)
        bits = []
        payload_bits = []
        for stored in channels.unbind(1):
            response, mean_power_db = level.scaled(stored)
            if self._holds_directions:
                layers = user_layers(response, self._subbands, encoder.ranks[0])
                bits.append(encoder.encode(layers))
            else:
                bits.append(encoder.step(response, snr_db=snr_db - mean_power_db))
            payload_bits.append(encoder.payload_bits)
            bar.update(len(channels))

        unpredicted = 0
        if encoder.predictor.ahead:
            unpredicted = int(encoder.predictor.holds.view(len(channels), -1).all(1).sum())
        return _Reports(
            bits=torch.stack(bits, 1).cpu(),
            payload_bits=torch.stack(payload_bits, 1).cpu(),
            empty_slots=int((~channels.flatten(2).any(2)).sum()),
            unpredicted_ues=unpredicted,
        )


class _RunningLevel:
    """Brings each UE's channel to about unit power, without looking at any later slot.

    A scale that came from the whole file would let later slots change a report: its CQI directly,
    and its PMI through rounding. So the scale is that of the UE's first slot with a signal, and the
    mean power is over its slots so far.
    """

    def __init__(self, ues: int, device: torch.device) -> None:
        self._scale = torch.ones(ues, dtype=torch.float64, device=device)
        self._total_power = torch.zeros(ues, dtype=torch.float64, device=device)
        self._measured_slots = torch.zeros(ues, dtype=torch.long, device=device)

    def scaled(self, stored: Tensor) -> tuple[Tensor, Tensor]:
        """This slot's channels [UE, R, M, N] scaled, and their mean |H|² so far in dB, [UE]."""
        values = stored.to(torch.complex128).contiguous()
        power = energy(values, 3) / values[0].numel()
        measured = power > 0
        is_first = measured & (self._measured_slots == 0)
        self._scale = power.rsqrt().where(is_first, self._scale)
        self._total_power += power * self._scale.square()
        self._measured_slots += measured

        mean_power = (self._total_power / self._measured_slots).where(self._measured_slots > 0, 1)
        response = (values * self._scale[:, None, None, None]).to(torch.complex64)
        return response, 10 * mean_power.log10()
