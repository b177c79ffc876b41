"""A file of named arrays, whatever its format."""

import re
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np

from torchcsi.checks import InputError, require
from torchcsi.io.containers.matlab_files import hdf5_variables, mat5_variables
from torchcsi.io.containers.numpy_files import npy_variables, npz_variables
from torchcsi.io.containers.parts import join_parts
from torchcsi.io.containers.text_files import is_text, text_variables
from torchcsi.io.containers.torch_files import torch_variables
from torchcsi.io.containers.variables import Variable, readable, stacked_by_name

_MOST_FILES = 10**5
_LISTED = 12


class ArrayFile:
    """The variables of a file. Pairs such as `H_real` and `H_imag` appear as one, `H`."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        require(self.path.exists(), f"{self.path} is not a file or a folder")
        with readable(self.path):
            found = _folder(self.path) if self.path.is_dir() else _list(self.path)
            self.variables = join_parts({item.name: item for item in found})
        require(self.variables, f"{self.path} holds no arrays")
        self.from_matlab = self.path.is_file() and _head(self.path).startswith(b"MATLAB")

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def __getitem__(self, name: str) -> Variable:
        require(name in self, f"{self.path} has no variable {name!r}; it holds {self.contents}")
        item = self.variables[name]
        require(item.dtype.kind != "O", f"{item} in {self.path} is pickled or nested: not loaded")
        require(item.is_numeric, f"{item} in {self.path} does not hold numbers")
        require(item.size, f"{item} in {self.path} is empty")
        return item

    @property
    def contents(self) -> str:
        """The variables on one line."""
        items = [str(item) for item in self.variables.values()]
        more = [f"{len(items) - _LISTED} more"] if len(items) > _LISTED else []
        return ", ".join(items[:_LISTED] + more)

    def main_variable(self, name: str | None) -> Variable:
        """The variable `name`, or the only one that is more than a scalar or a vector."""
        if name is not None:
            return self[name]
        tables = [item for item in self.variables.values() if sum(n > 1 for n in item.shape) > 1]
        parts = {part for item in tables for part in item.parts}
        tables = [item for item in tables if item.name not in parts] or list(
            self.variables.values()
        )
        require(len(tables) == 1, f"{self.path} holds {self.contents}; choose one with --variable")
        return self[tables[0].name]

    def number(self, name: str) -> float:
        """A real scalar, however many axes of length one it has."""
        item = self[name]
        require(
            item.size == 1 and item.dtype.kind != "c",
            f"{item} in {self.path} must be one real number",
        )
        return float(item.read().item())

    def integers(self, name: str) -> np.ndarray:
        """Whole numbers, also when stored as floating point."""
        values = self[name].read()
        require(
            values.dtype.kind in "iuf" and (values % 1 == 0).all() and abs(values).max() < 2.0**31,
            f"{name!r} in {self.path} must hold whole numbers below 2³¹",
        )
        return values.astype(np.int64)

    def integer(self, name: str) -> int:
        """One whole number."""
        self.number(name)
        return int(self.integers(name).item())

    def require_version(self, what: str, newest: int) -> None:
        """Refuse a format from a later release. A file without a version has the first."""
        version = self.integer("format_version") if "format_version" in self else 1
        require(
            1 <= version <= newest,
            f"{self.path} is a {what} of format {version}; this torchcsi reads up to {newest}",
        )


def _head(path: Path) -> bytes:
    require(path.is_file(), f"{path} is not a file")
    with path.open("rb") as file:
        return file.read(520)


def _folder(path: Path) -> list[Variable]:
    """The files of the commonest ending, one sample each, with 2 before 10."""
    files = [x for x in path.iterdir() if x.is_file() and not x.name.startswith(".")]
    require(0 < len(files) <= _MOST_FILES, f"{path} must hold 1 to {_MOST_FILES} files")
    suffix = Counter(x.suffix for x in sorted(files)).most_common(1)[0][0]
    files = [x for x in files if x.suffix == suffix]
    files.sort(key=lambda x: re.sub("[0-9]+", lambda digits: digits[0].zfill(20), x.name))
    groups: list[list[Variable]] = []
    for file in files:
        with readable(file):
            groups.append(_list(file))
        own, first = (sorted((x.name, x.shape) for x in group) for group in (groups[-1], groups[0]))
        require(own == first, f"{file} holds {own}, but {files[0].name} holds {first}")
    return stacked_by_name(path, groups)


def _list(path: Path) -> list[Variable]:
    import h5py

    head = _head(path)
    require(head, f"{path} is empty")
    if head.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            from_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        return torch_variables(path) if from_torch else npz_variables(path)
    if h5py.is_hdf5(path):
        return hdf5_variables(path, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"MATLAB"):
        return mat5_variables(path)
    if head.startswith(b"\x80"):
        return torch_variables(path)
    if is_text(head):
        return text_variables(path)
    raise InputError(f"{path} is not an .npy, .npz, .mat (v5 or v7.3), HDF5, torch or text file")
