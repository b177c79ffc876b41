"""`torchcsi inspect`."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from tyro.conf import Positional

from torchcsi.channels.options import BandOptions
from torchcsi.io.user_files.options import FileOptions
from torchcsi.options import pick


@dataclass(frozen=True, kw_only=True)
class InspectFlags(BandOptions, FileOptions):
    """List what a file holds, and plot whether its channels suit sparse recovery."""

    EVERYDAY: ClassVar[tuple[str, ...]] = ("input", "axes", "variable", "out")
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "channels.mat",
        "channels.mat --variable H --axes batch,antenna,subcarrier",
        "deepmimo_scenario/ --array 2x8x1",
    )

    input: Positional[Path]
    """The file or folder."""
    out: Path = Path("results")
    """Folder for the plot."""

    def run(self) -> None:
        from torchcsi.jobs.inspection import inspect_file

        flags = vars(self)
        inspect_file(self.input, pick(FileOptions, flags), pick(BandOptions, flags), self.out)
