"""The finished blocks of an unfinished sweep, a file each."""

import shutil
from pathlib import Path

from torchcsi.io.formats.records import Record, read_json, require_same, write_json
from torchcsi.sweeps.study import Finished

# Their algorithms differ from those that wrote format 1, and one curve must not mix the two.
_REBUILT = ("angle-delay", "auto")


class Progress:
    """The folder in which a sweep saves its work as it goes."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._header = folder, folder / "settings.json"

    def saved(self) -> Record | None:
        """The `format_version` and `settings` of the work saved here, if there is any."""
        if not self._header.exists() or not any(self.folder.glob("block-*.json")):
            return None
        return read_json(self._header, "settings")

    def resume(self, identity: Record) -> Finished:
        """What an earlier run with this `identity` finished."""
        header = self.saved()
        if header is None:
            self.discard()
            write_json(self._header, {"settings": identity})
            return {}
        require_same(
            header["settings"],
            identity,
            f"the unfinished sweep in {self.folder}",
            "Pass the old settings to resume it, or --restart to discard it",
        )
        blocks = [read_json(path, "unit", "samples") for path in self.folder.glob("block-*.json")]
        return {
            tuple(block["unit"]): {
                name: samples
                for name, samples in block["samples"].items()
                if block["format_version"] > 1 or name.partition("@")[0] not in _REBUILT
            }
            for block in blocks
        }

    def save(self, done: Finished) -> None:
        for unit, samples in done.items():
            name = f"block-{unit[0]}-{unit[1]}.json"
            write_json(self.folder / name, {"unit": unit, "samples": samples})

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
