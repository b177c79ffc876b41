"""An array in a file that is read only when, and as far as, it is needed."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from torchcsi.checks import InputError, require, require_memory

Index = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class AxisLabels:
    """What the labels of a table say of one of its axes.

    Attributes:
        axis: the name that the header gives it, such as "subcarrier"; None if it gives none.
        numbers: [length], the label of each entry, if the labels are numbers.
    """

    axis: str | None = None
    numbers: np.ndarray | None = None


@dataclass(frozen=True)
class Variable:
    """A named array in a file.

    Attributes:
        fetch: reads one slice of each axis.
        parts: the names of the two real arrays that it was joined from, if any.
        stacked_axes: so many leading axes run over the cells of a file or the files of a folder.
        labels: for a table, one record per axis; else empty.
        as_complex: for a table whose header pairs real and imaginary columns, the pairs joined.
        notes: what was left out of a table or rearranged in it.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], np.ndarray]
    parts: tuple[str, ...] = ()
    stacked_axes: int = 0
    labels: tuple[AxisLabels, ...] = ()
    as_complex: "Variable | None" = None
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.name!r} {list(self.shape)} {self.dtype.name}"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biufc"

    def read(self, index: Index = (), finite: bool = True) -> np.ndarray:
        """The slices `index` of the leading axes, checked for size, type and, if `finite`, NaN."""
        label = f"{self.name!r} in {self.path}"
        require(self.dtype.kind != "O", f"{label} is pickled or nested, and is never loaded")
        index = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        count = math.prod(len(range(n)[part]) for n, part in zip(self.shape, index, strict=True))
        require_memory(f"reading {label}", count * self.dtype.itemsize)
        with readable(self.path):
            values = np.asarray(self.fetch(index))
        if finite and self.is_numeric and not np.isfinite(values).all():
            where = np.argwhere(~np.isfinite(values))[0] + [x.start or 0 for x in index]
            raise InputError(f"{label} holds NaN or infinity, first at {where.tolist()}")
        return values


def in_memory(path: Path, name: str, values: np.ndarray) -> Variable:
    """A variable whose values have been read already."""
    return Variable(path, name, values.shape, values.dtype, values.__getitem__)


def stacked(path: Path, name: str, parts: list[Variable]) -> list[Variable]:
    """Arrays of one shape as one variable with a new first axis; others numbered apart."""
    first = parts[0]
    if len(parts) == 1:
        return [replace(first, name=name)]
    if not all(x.is_numeric and x.shape == first.shape for x in parts):
        return [replace(x, name=f"{name}/{i + 1}") for i, x in enumerate(parts)]
    dtype = np.result_type(*{x.dtype for x in parts})

    def fetch(index: Index) -> np.ndarray:
        return np.stack([x.fetch(index[1:]) for x in parts[index[0]]]).astype(dtype)

    pairs = [part.as_complex for part in parts if part.as_complex is not None]
    whole = Variable(
        path,
        name,
        (len(parts), *first.shape),
        dtype,
        fetch,
        stacked_axes=first.stacked_axes + 1,
        labels=(AxisLabels(), *first.labels) if first.labels else (),
        as_complex=stacked(path, name, pairs)[0] if len(pairs) == len(parts) else None,
        notes=first.notes,
    )
    return [whole]


def stacked_by_name(path: Path, groups: Iterable[list[Variable]]) -> list[Variable]:
    """`stacked` for each name, over the elements of a cell array or the files of a folder."""
    by_name = defaultdict(list)
    for variable in chain.from_iterable(groups):
        by_name[variable.name].append(variable)
    return [found for name, parts in by_name.items() for found in stacked(path, name, parts)]


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"{path} is corrupt or truncated ({detail})") from None
