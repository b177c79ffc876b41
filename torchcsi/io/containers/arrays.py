"""A file of named arrays, whatever its format."""

from pathlib import Path

import numpy as np

from torchcsi.checks import require
from torchcsi.io.containers.file_types import file_variables, is_matlab
from torchcsi.io.containers.folders import folder_variables
from torchcsi.io.containers.parts import join_parts
from torchcsi.io.containers.variables import Variable, readable

_LISTED = 12  # variables that a message names


class ArrayFile:
    """The variables of a file. Pairs such as `H_real` and `H_imag` appear as one, `H`."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        require(self.path.exists(), f"{self.path} is not a file or a folder")
        with readable(self.path):
            list_variables = folder_variables if self.path.is_dir() else file_variables
            found = list_variables(self.path)
            self.variables = join_parts({item.name: item for item in found})
        require(self.variables, f"{self.path} holds no arrays")
        self.from_matlab = self.path.is_file() and is_matlab(self.path)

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
        choices = self.main_candidates
        require(len(choices) == 1, f"{self.path} holds {self.contents}; choose one with --variable")
        return self[choices[0].name]

    @property
    def main_candidates(self) -> list[Variable]:
        """The variables with two or more long axes, or all variables if there is none such."""
        everything = list(self.variables.values())
        tables = [item for item in everything if sum(size > 1 for size in item.shape) > 1]
        parts = {part for item in tables for part in item.parts}
        return [item for item in tables if item.name not in parts] or everything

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
