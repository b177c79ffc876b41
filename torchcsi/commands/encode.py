"""`torchcsi encode`."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from tyro.conf import Positional

from torchcsi.channels.options import BandOptions
from torchcsi.checks import require, warn
from torchcsi.commands.unused import Unused, file_kind
from torchcsi.io.user_files.options import FileOptions
from torchcsi.options import pick


@dataclass(frozen=True, kw_only=True)
class EncodeFlags(BandOptions, FileOptions):
    """Turn a user's channels into reports of so many bits."""

    EVERYDAY: ClassVar = ("input", "out", "axes", "array", "subbands", "codec", "bits", "ahead")
    EXAMPLES: ClassVar = (
        "h.npy --axes batch,slot,antenna,subcarrier --array 2x8x2 --bits 111 --out reports.npz",
        "paths.npz --num-subcarriers 624 --array 2x8x2 --codec etype2 --ahead 1 --out reports.npz",
    )

    input: Positional[Path]
    """The channels as the user sees them, in any form that --channels reads."""
    out: Path
    """An .npz file; bits is [batch, slot, bit]."""
    codec: str = "predictive"
    """type1, etype2 (the best combination that fits; etype2-3 fixes one) or predictive."""
    bits: int = 111
    """The most that a report may have."""
    subbands: int = 13
    """Into which the band is divided."""
    ahead: int = 0
    """Describe the channel so many slots on, as predicted from the past ones."""
    refresh: int | None = None
    """The predictive codec starts afresh every so many slots."""
    user_antennas: int = 1
    """So many consecutive channels are one user's and share a report, as on an axis receive."""

    def run(self) -> None:
        from torchcsi.channels.array import fitting_array
        from torchcsi.feedback.streams import Encoder
        from torchcsi.io.user_files.scenarios import count_user_antennas, open_channels
        from torchcsi.jobs.coding import encode_file

        unused, flags = Unused(self), vars(self)
        unused.for_channels({file_kind(self)})
        unused.unless(False, "num_taps", "a report is made from the whole band")
        file = open_channels(self.input, pick(FileOptions, flags), pick(BandOptions, flags))
        warn(*file.notes)
        require(self.array or file.array, "name the panel with --array, as in --array 2x8x2")
        settings = {name: flags[name] for name in ("codec", "subbands", "bits", "ahead", "refresh")}
        settings["array"] = str(fitting_array(self.array or file.array, file.shape[2]))
        unused.unless(Encoder(**settings).has_memory, "refresh", "it is for --codec predictive")
        antennas = count_user_antennas(file.size, file.user_antennas, self.user_antennas)
        encode_file(file, antennas, self.out, settings)
