"""The finished blocks of an unfinished sweep, a file each."""

import shutil
from pathlib import Path

from torchcsi.sweeps.trials import Finished
from torchcsi.io.formats.records import identity, read_json, require_same, write_json
from torchcsi.settings import SweepSettings

_NO_EFFECT = (
    "out",
    "restart",
    "replot",
    "device",
    "processes",
    "reference",
    "target_nmse",
    "quick",
)


class Progress:
    """The folder in which a sweep saves its work as it goes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def resume(self, settings: SweepSettings) -> Finished:
        """What an earlier run with these settings finished."""
        header, now = self.folder / "settings.json", identity(settings, _NO_EFFECT)
        if settings.restart or not header.exists() or not any(self.folder.glob("block-*.json")):
            self.discard()
            write_json(header, {"settings": now})
        require_same(
            read_json(header, "settings")["settings"],
            now,
            f"the unfinished sweep in {self.folder}",
            "Pass the old settings to resume it, or --restart to discard it",
        )
        blocks = [read_json(path, "unit", "samples") for path in self.folder.glob("block-*.json")]
        return {tuple(block["unit"]): block["samples"] for block in blocks}

    def save(self, done: Finished) -> None:
        for unit, samples in done.items():
            name = f"block-{unit[0]}-{unit[1]}.json"
            write_json(self.folder / name, {"unit": unit, "samples": samples})

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
