"""`torchcsi decode`."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from tyro.conf import Positional


@dataclass(frozen=True, kw_only=True)
class DecodeFlags:
    """Turn reports back into a direction for each subband."""

    EVERYDAY: ClassVar = ("input", "out")
    EXAMPLES: ClassVar = ("reports.npz --out w.npz", "--out runs/w.npz runs/reports.npz")

    input: Positional[Path]
    """The output of torchcsi encode."""
    out: Path
    """An .npz file; direction is [batch, slot, subband, port]."""

    def run(self) -> None:
        from torchcsi.jobs.coding import decode_file

        decode_file(self.input, self.out)
