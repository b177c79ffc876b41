"""A file of named arrays, whatever its format."""

import re
import zipfile
from pathlib import Path

import numpy as np

from torchcsi.checks import InputError, require
from torchcsi.io.containers.matlab_files import hdf5_variables, mat5_variables
from torchcsi.io.containers.numpy_files import npy_variables, npz_variables
from torchcsi.io.containers.torch_files import torch_variables
from torchcsi.io.containers.variables import Index, Variable, readable

_HDF5 = b"\x89HDF\r\n\x1a\n"
_IMAGINARY = {"real": "imag", "re": "im", "Real": "Imag", "Re": "Im"}
_LISTED = 12


class ArrayFile:
    """The variables of a file. Pairs such as `H_real` and `H_imag` appear as one, `H`."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        require(self.path.is_file(), f"{self.path} is not a file")
        with self.path.open("rb") as file:
            head = file.read(520)
        require(head, f"{self.path} is empty")
        with readable(self.path):
            self.variables = _join_parts({item.name: item for item in _list(self.path, head)})
        require(self.variables, f"{self.path} holds no arrays")
        self.from_matlab = head.startswith(b"MATLAB")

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
        tables = tables or list(self.variables.values())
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


def _list(path: Path, head: bytes) -> list[Variable]:
    if head.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            from_torch = any(name.endswith("/data.pkl") for name in archive.namelist())
        return torch_variables(path) if from_torch else npz_variables(path)
    if _HDF5 in (head[:8], head[512:]):
        return hdf5_variables(path, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"MATLAB"):
        return mat5_variables(path)
    if head.startswith(b"\x80"):
        return torch_variables(path)
    raise InputError(f"{path} is not an .npy, .npz, .mat (v5 or v7.3), HDF5 or torch file")


def _join_parts(variables: dict[str, Variable]) -> dict[str, Variable]:
    for name, real in list(variables.items()):
        match = re.fullmatch(r"(?:(.+)([_/]))?(real|re|Real|Re)", name)
        if match is None:
            continue
        joined = match[1] or "array"
        imag = variables.get(name[: match.start(3)] + _IMAGINARY[match[3]])
        if imag is None or imag.shape != real.shape or joined in variables:
            continue
        if real.dtype.kind in "iuf" and imag.dtype.kind in "iuf":
            del variables[name], variables[imag.name]
            variables[joined] = _complex(joined, real, imag)
    return variables


def _complex(name: str, real: Variable, imag: Variable) -> Variable:
    dtype = np.result_type(real.dtype, imag.dtype, np.complex64)

    def fetch(index: Index) -> np.ndarray:
        return (real.fetch(index) + 1j * imag.fetch(index)).astype(dtype)

    return Variable(real.path, name, real.shape, dtype, fetch)
