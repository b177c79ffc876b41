"""Flags that several commands share."""

import dataclasses
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.checks import require, warn
from torchcsi.io.meaning.options import FileOptions
from torchcsi.options import pick

if TYPE_CHECKING:
    from torchcsi.channels.cell import Cell
    from torchcsi.learning.fit import Run

# What a resumed training run may change.
_NO_EFFECT = (
    *("out", "resume", "device", "quick", "validate_every", "test_trials", "test_snrs"),
    *("polish_passes", "polish_trials"),
)


@dataclass(frozen=True, kw_only=True)
class ChannelFlags(BandOptions, FileOptions, ModelOptions):
    """More"""

    channels: Path | None = None
    """A file of your own channels."""
    channel: str = "paper"
    """A model: paper, or with the extra 'sionna' cdl-a..e, tdl-a..e, uma, umi."""
    device: str = "auto"
    """cpu, cuda or cuda:N; auto takes CUDA when present."""
    quick: bool = False
    """The same sizes with far less work."""

    @property
    def source(self) -> str | Path:
        """The file, or the model's name."""
        both = self.channels is not None and self.channel != "paper"
        require(not both, "pass --channel or --channels, not both")
        return self.channels or self.channel

    def cell(self) -> "Cell":
        from torchcsi.io.meaning.cells import cell_of

        options: list[Any] = [pick(kind, vars(self)) for kind in _CELL_OPTIONS]
        cell = cell_of(self.source, *options)
        warn(*cell.notes)
        return cell


_CELL_OPTIONS = (BandOptions, ModelOptions, FileOptions)


@dataclass(frozen=True, kw_only=True)
class TrainingFlags(ChannelFlags):
    """More"""

    out: Path
    """Folder for the result, the checkpoint and TensorBoard's events."""
    resume: Path | None = None
    """A checkpoint to go on from; by default the one in --out, if there is one."""

    def training_run(self, trains: str) -> "Run":
        """The run of `python train/<trains>.py` with these flags."""
        from torchcsi.io.formats.records import identity, plain
        from torchcsi.learning.fit import Run

        words = ["python", f"train/{trains}.py"]
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value != field.default and field.name not in ("out", "resume", "quick"):
                values = plain(value if isinstance(value, tuple) else [value])
                words += [
                    f"--{field.name.replace('_', '-')}",
                    *map(str, values * (value is not True)),
                ]
        settings = identity({"trains": trains, **vars(self)}, _NO_EFFECT)
        return Run(self.out, self.device, self.resume, settings, shlex.join(words))
