"""`torchcsi encode`."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from tyro.conf import Positional

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.checks import require
from torchcsi.commands.unused import Unused, file_kind
from torchcsi.feedback.options import UciOptions
from torchcsi.io.user_files.options import FileOptions
from torchcsi.options import pick
from torchcsi.unused import NoEffectWarning


@dataclass(frozen=True, kw_only=True)
class EncodeFlags(UciOptions, BandOptions, FileOptions):
    """Turn the channels in a file into CSI reports."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "input",
        "out",
        "axes",
        "array",
        "subbands",
        "codec",
        "bits",
        "rank",
        "ahead",
    )
    HIDDEN: ClassVar[tuple[str, ...]] = ("num_taps",)
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "h.npy --axes batch,slot,antenna,subcarrier --array 2x8x2 --bits 111 --out reports.npz",
        "paths.npz --array 2x8x2 --user-antennas 4 --codec etype2-4 --rank 2 --out reports.npz",
    )

    input: Positional[Path]
    """The channels as the UEs see them, in any form that --channels reads."""
    out: Path
    """An .npz file with the array bits, or part1 and part2; each is [UE, slot, bit]."""
    codec: str = "predictive"
    """predictive, pursuit, type1, etype2, doppler or port-selection; etype2-3 fixes the size."""
    bits: int | None = None
    """The most bits that the PMI may take; by default what the codec fixes, or 111 per layer."""
    ahead: int = 0
    """Describe the channel so many slots on, as predicted from the past ones."""
    intervals: int = 1
    """The Doppler codebook describes so many slots from that one on: 1, 2, 4 or 8."""
    refresh: int | None = None
    """A codec with memory starts afresh every so many slots."""
    snr: float = 20.0
    """With --rank: the SNR in dB at each UE's mean power so far, for choosing RI and CQI."""
    user_antennas: int = 1
    """So many consecutive channels are one UE's and share a report, as on an axis receive."""
    device: str = "cpu"
    """Where a codec written in PyTorch runs: cpu, cuda, cuda:N or auto."""

    def run(self) -> None:
        from torchcsi.devices import choose_device
        from torchcsi.feedback.building import has_two_parts
        from torchcsi.io.user_files.scenarios import open_channels, scenario_of
        from torchcsi.jobs.coding.encoding import FileEncoder

        unused = Unused(self)
        unused.for_channels({file_kind(self)})
        unused.unless(False, "num_taps", "a report is made from the whole band")
        unused.unless(self.codec.startswith("port"), "window", "it is for --codec port-selection")
        has_cqi = has_two_parts(self.codec, self.rank)
        unused.unless(has_cqi, "snr cqi_table", "it is for the CQI, which needs --rank")

        layout = pick(FileOptions, vars(self))
        band = pick(BandOptions, vars(self))
        file = open_channels(self.input, layout, band)
        require(self.array or file.array, "name the panel with --array, as in --array 2x8x2")
        scenario = scenario_of(file, band, ModelOptions(user_antennas=self.user_antennas), layout)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NoEffectWarning)  # the command refuses such a flag
            job = FileEncoder(
                scenario,
                pick(UciOptions, vars(self)),
                codec=self.codec,
                bits=self.bits,
                ahead=self.ahead,
                intervals=self.intervals,
                refresh=self.refresh,
            )
        unused.unless(
            job.example.has_memory, "refresh", "it is for a codec with memory, such as predictive"
        )
        job.write(self.out, self.snr, choose_device(self.device))
