"""The saved work of an unfinished comparison.

The folder COMMAND.partial holds these JSON files:
    settings.json: the run's identity ("settings"), a random number that stands for this "run",
        and the format and the settings with which it "began".
    block-POINT-BLOCK.json: the numbers of the point and the block ("unit"), each method's
        "samples", the "run" that they belong to, and a digest of the "code" of each method that a
        user supplied.
"""

import shutil
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchcsi.checks import InputError, note
from torchcsi.comparisons.runner.comparison import Comparison, Finished
from torchcsi.io.formats.records import FORMAT_VERSION, Record, read_json, write_json
from torchcsi.io.identity import require_same
from torchcsi.metrics.summary import Samples

_FIRST_FORMAT_WITH_RUNS = 4  # earlier blocks do not say which run they belong to


@dataclass(frozen=True)
class SavedWork:
    """What an earlier run has `finished`, and the format and settings with which it began."""

    finished: Finished = field(default_factory=dict)
    format_version: int = FORMAT_VERSION
    settings: Record = field(default_factory=dict)


class Progress:
    """The folder in which a comparison saves its work as it goes. The caller holds its lock.

    Args:
        identity: the settings and inputs of this run.
        code: the digest of each method that a user supplied.
    """

    def __init__(self, folder: Path, identity: Record, code: dict[str, str]) -> None:
        self.folder = folder
        self._header_path = folder / "settings.json"
        self._identity = identity
        self._code = code
        self._run = uuid.uuid4().hex

    def start(self) -> SavedWork:
        """Begin afresh."""
        self.discard()
        self._write_header(SavedWork())
        return SavedWork()

    def resume(self, comparison: Comparison, defaults: Mapping[str, Any]) -> SavedWork:
        """Take up the saved work, if there is any. Work of other settings is refused."""
        paths = sorted(self.folder.glob("block-*.json"))
        if not paths or not self._header_path.exists():
            return self.start()
        header = self._read(self._header_path, "settings")
        began = header.get("began", header)  # an older header is as the run began
        saved_identity = header["settings"]
        if header["format_version"] == 1 and self._identity["trials"] is None:
            saved_identity = saved_identity | {"trials": None}  # format 1 wrote out the default
        require_same(
            saved_identity,
            self._identity,
            defaults,
            f"the unfinished run in {self.folder}",
            "Pass the old settings to resume it, --restart to discard it, or another --out",
        )
        self._run = header.get("run", self._run)

        work = SavedWork({}, began["format_version"], began["settings"])
        redone: set[str] = set()
        for path in paths:
            block = self._read(path, "unit", "samples")
            if self._belongs_to_this_run(block, work):
                usable = self._usable_samples(block, comparison)
                redone |= set(block["samples"]) - set(usable)
                work.finished[tuple(block["unit"])] = usable
        self._write_header(work)

        blocks = {block for _, block in work.finished}
        note(f"resuming the unfinished run in {self.folder}, with work on {len(blocks)} block(s)")
        if redone:
            note(f"the code of {', '.join(sorted(redone))} has changed, so its work is done again")
        return work

    def save(self, done: Finished) -> None:
        for (point, block), samples in done.items():
            saved = {"run": self._run, "unit": [point, block], "code": self._code}
            write_json(self.folder / f"block-{point}-{block}.json", saved | {"samples": samples})

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _write_header(self, work: SavedWork) -> None:
        began = {"format_version": work.format_version, "settings": work.settings}
        header = {"run": self._run, "settings": self._identity, "began": began}
        write_json(self._header_path, header)

    def _read(self, path: Path, *keys: str) -> Record:
        try:
            return read_json(path, *keys)
        except InputError as error:
            raise InputError(f"{error}. Remove that file, or pass --restart") from None

    def _belongs_to_this_run(self, block: Record, work: SavedWork) -> bool:
        """Where a file system has no locks, a second run may have left its blocks here."""
        if block["format_version"] < _FIRST_FORMAT_WITH_RUNS:
            return work.format_version < _FIRST_FORMAT_WITH_RUNS
        return block.get("run") == self._run

    def _usable_samples(self, block: Record, comparison: Comparison) -> dict[str, Samples]:
        """The samples of the methods whose code, ours or the user's, has not changed since.

        The others run again, so that no curve mixes two versions of a method.
        """
        point = block["unit"][0]
        samples = comparison.saved_samples(point, block["samples"], block["format_version"])
        saved_code = block.get("code", self._code)  # older formats did not record it
        return {
            method: values
            for method, values in samples.items()
            if saved_code.get(method) == self._code.get(method)
        }
