"""`torchcsi encode`."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from tyro.conf import Positional

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.checks import require
from torchcsi.commands.unused import Unused, file_kind
from torchcsi.feedback.options import ReportOptions
from torchcsi.io.user_files.options import FileOptions
from torchcsi.options import pick


@dataclass(frozen=True, kw_only=True)
class EncodeFlags(ReportOptions, BandOptions, FileOptions):
    """Turn a user's channels into reports of so many bits."""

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
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "h.npy --axes batch,slot,antenna,subcarrier --array 2x8x2 --bits 111 --out reports.npz",
        "paths.npz --array 2x8x2 --user-antennas 4 --codec etype2-4 --rank 2 --out reports.npz",
    )

    input: Positional[Path]
    """The channels as the user sees them, in any form that --channels reads."""
    out: Path
    """An .npz file with bits, or with --rank part1 and part2; each is [batch, slot, bit]."""
    codec: str = "predictive"
    """predictive, type1, etype2, doppler or port-selection; etype2-3 fixes a combination."""
    bits: int | None = None
    """The most that the precoder may take: what the codec fixes, or 111 a layer."""
    ahead: int = 0
    """Describe the channel so many slots on, as predicted from the past ones."""
    intervals: int = 1
    """The Doppler codebook describes so many slots from that one on: 1, 2, 4 or 8."""
    refresh: int | None = None
    """The predictive codec starts afresh every so many slots."""
    snr: float = 20.0
    """With --rank: in dB at each user's mean power, from which rank and CQI are chosen."""
    user_antennas: int = 1
    """So many consecutive channels are one user's and share a report, as on an axis receive."""

    def run(self) -> None:
        from torchcsi.io.user_files.scenarios import open_channels, scenario_of
        from torchcsi.jobs.coding import FileEncoder

        unused, flags = Unused(self), vars(self)
        unused.for_channels({file_kind(self)})
        unused.unless(False, "num_taps", "a report is made from the whole band")
        unused.unless(self.codec.startswith("port"), "window", "it is for --codec port-selection")
        layout, band = pick(FileOptions, flags), pick(BandOptions, flags)
        file = open_channels(self.input, layout, band)
        require(self.array or file.array, "name the panel with --array, as in --array 2x8x2")
        scenario = scenario_of(file, band, ModelOptions(user_antennas=self.user_antennas), layout)
        codec = {name: flags[name] for name in ("codec", "bits", "ahead", "refresh", "intervals")}
        job = FileEncoder(scenario, pick(ReportOptions, flags), **codec)
        unused.unless(job.example.has_memory, "refresh", "it is for --codec predictive")
        unused.unless(job.example.part1_bits, "snr", "it is for the CQI, which needs --rank")
        job.write(self.out, self.snr)
