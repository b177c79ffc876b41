"""Trained weights as an .npz file of plain arrays, which is read without unpickling.

Beside the arrays, a file has its `kind`, a `format_version`, a SHA-256 `checksum` of the arrays,
and `metadata` as JSON text.
"""

import hashlib
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcsi.atomic import atomic_write
from torchcsi.checks import InputError, require

_HEADER = ("kind", "format_version", "checksum", "metadata")
_ID_DIGITS = 16


class StoredWeights(NamedTuple):
    """The `arrays` by name, the `identifier` by which reports name them, and the `metadata`."""

    arrays: dict[str, np.ndarray]
    identifier: str
    metadata: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class WeightFormat:
    """One kind of file.

    Attributes:
        kind: the text by which a file says what it holds.
        version: the `format_version` that is written, and the only one that is read.
        what: the thing that the weights belong to, as errors name it.
        command: the command that trains such weights, which errors suggest.
        most_bytes: the largest size of a file once it is unpacked. A larger one is not read.
        has_checksum: false for a format that was released without one.
    """

    kind: str
    version: int
    what: str
    command: str
    most_bytes: int = 2**24
    has_checksum: bool = True

    def write(self, path: Path, arrays: dict[str, np.ndarray], metadata: dict[str, Any]) -> None:
        """Write the file atomically."""
        contents: dict[str, Any] = {
            "kind": self.kind,
            "format_version": self.version,
            "metadata": json.dumps(metadata),
        }
        if self.has_checksum:
            contents["checksum"] = self._checksum(arrays)
        contents.update(arrays)
        with atomic_write(path) as file:
            np.savez_compressed(file, **contents)

    def read(self, path: Path) -> StoredWeights:
        """The weights in `path`. A damaged file, or one of another kind, is refused."""
        stored = self._contents(path)
        version = str(stored.get("format_version"))
        require(
            version == str(self.version),
            f"{path} has weights of format {version}, but this torchcsi reads format "
            f"{self.version}. Use the release that wrote it",
        )
        arrays = {name: values for name, values in stored.items() if name not in _HEADER}
        checksum = self._checksum(arrays)
        if self.has_checksum and str(stored.get("checksum")) != checksum:
            raise self.damaged(path, "its weights do not match its checksum")
        try:
            metadata = dict(json.loads(str(stored.get("metadata", "{}"))))
        except (ValueError, TypeError):
            raise self.damaged(path, "its metadata is not JSON") from None
        return StoredWeights(arrays, checksum[:_ID_DIGITS], metadata)

    def damaged(self, path: Path, cause: str) -> InputError:
        return InputError(
            f"{path} is damaged or corrupt: {cause}. Copy the file again, or make one with "
            f"`{self.command}`"
        )

    def _contents(self, path: Path) -> dict[str, np.ndarray]:
        require(path.is_file(), f"the weights {path} are not a file")
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
            with np.load(path, allow_pickle=False) as file:
                is_ours = size <= self.most_bytes and str(file.get("kind")) == self.kind
                stored = {name: np.asarray(file[name]) for name in file} if is_ours else {}
        except Exception as error:  # the parsers raise many kinds on a damaged file
            raise self.damaged(path, f"it is not an .npz file of weights ({error})") from None
        require(stored, f"{path} does not hold weights of {self.what}; `{self.command}` makes them")
        return stored

    def _checksum(self, arrays: dict[str, np.ndarray]) -> str:
        digest = hashlib.sha256(f"{self.kind} {self.version}".encode())
        for name in sorted(arrays):
            digest.update(name.encode())
            digest.update(arrays[name].tobytes())
        return digest.hexdigest()
