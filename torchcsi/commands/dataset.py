"""`torchcsi dataset`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from torchcsi.checks import warn
from torchcsi.commands.common import CodecChannelFlags
from torchcsi.commands.unused import Unused
from torchcsi.datasets.options import SPLITS, DatasetOptions
from torchcsi.options import pick


@dataclass(frozen=True, kw_only=True)
class DatasetFlags(DatasetOptions, CodecChannelFlags):
    """Write training, validation and test sets for a learned codec."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "channel",
        "channels",
        "array",
        "store",
        "train",
        "slots",
        "out",
        "quick",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "--quick",
        "--channel uma --store rays --train 100000 --out datasets/uma",
    )
    HIDDEN: ClassVar[tuple[str, ...]] = (*CodecChannelFlags.HIDDEN, "device")
    QUICK: ClassVar[dict[str, Any]] = {"train": 128, "validation": 32, "test": 32}

    out: Path = Path("datasets/csi")
    """Folder for the data set. One that is already there is replaced."""

    def run(self) -> None:
        from torchcsi.datasets.folder import write_dataset

        unused = Unused(self)
        self.check_channel_flags(unused)
        unused.unless(False, "device", "a data set is drawn on the CPU, so that it is repeatable")
        splits = self.splits(pick(DatasetOptions, vars(self)))
        warn(*splits.scenario.notes)
        write_dataset(self.out, str(self.source), splits, self.store)
        counts = ", ".join(
            f"{size} for {name}" for name, size in zip(SPLITS, splits.sizes, strict=True)
        )
        print(
            f"Wrote the {self.store} of UEs from {splits.scenario.name} into {self.out}: {counts}"
        )
