"""From the axis order that a user names to the one torchcsi works in."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.io.containers.variables import AxisLabels, Index, Variable

Axis = str | tuple[str, ...]
"""A name, or several that are merged into one axis, the last running fastest."""

_SYNONYMS = {"batche": "batch", "polarization": "polarisation", "prb": "block", "port": "antenna"}


def parse_axes(text: str, allowed: Sequence[str], flag: str) -> list[str]:
    """The names in "batch,slot,antenna"; plurals are taken too."""
    words = [word.lower().removesuffix("s") for word in text.replace(",", " ").split()]
    names = [_SYNONYMS.get(word, word) for word in words]
    for name in names:
        require(
            name in (*allowed, "complex"),
            f"{flag}: unknown axis {name!r}; use {', '.join(allowed)} or complex",
        )
        hint = "; a panel's axes are row, column and polarisation" if name == "antenna" else ""
        require(name == "batch" or names.count(name) == 1, f"{flag} names {name!r} twice{hint}")
    return names


def reshaped(variable: Variable, text: str) -> Variable:
    """`variable` with the shape in "-1,2,32,32". It keeps its first axis, or is read whole."""
    words = text.replace(",", " ").replace("x", " ").split()
    require(
        words and all(re.fullmatch("-1|[1-9][0-9]*", word) for word in words),
        f"--shape is whole numbers joined by commas, not {text!r}",
    )
    known = math.prod(int(word) for word in words if word != "-1")
    shape = tuple(variable.size // known if word == "-1" else int(word) for word in words)
    require(math.prod(shape) == variable.size, f"--shape {text} does not fit {variable}")
    keeps_first_axis = shape[:1] == variable.shape[:1]

    def fetch(index: Index) -> np.ndarray:
        if not keeps_first_axis:
            return variable.read(finite=False).reshape(shape)[index]
        rows = variable.read(index[:1], finite=False).reshape(-1, *shape[1:])
        return rows[(slice(None), *index[1:])]

    labels: tuple[AxisLabels, ...] = ()
    if variable.labels and keeps_first_axis:
        labels = (variable.labels[0], *[AxisLabels()] * (len(shape) - 1))
    return replace(variable, shape=shape, fetch=fetch, labels=labels, as_complex=None)


def with_columns_paired(variable: Variable, axes: list[str]) -> Variable:
    """A table's real and imaginary columns as complex values, unless `axes` pairs them."""
    if variable.as_complex is None or "complex" in axes:
        return variable
    return variable.as_complex


class ArrayLayout:
    """A variable seen as a complex array with the axes `order`; absent axes have length one.

    Args:
        axes: the variable's own axes, all of them or those longer than one. Several "batch" axes
            are merged, and an axis "complex" holds the real and the imaginary part.
        flag: what the user named the axes with, for messages.

    Attributes:
        axes: a name for each of the variable's axes; "" for one of length one that has none.
        shape: the length of each axis of `order`.
        notes: how the variable was read.
    """

    def __init__(
        self, variable: Variable, axes: list[str], order: Sequence[Axis], flag: str
    ) -> None:
        self.variable = variable
        self.order = order
        self.notes = list(variable.notes)
        typed_axes = _name_every_axis(variable, axes, flag)
        self.axes = _as_the_header_names_them(variable, typed_axes)
        if self.axes != typed_axes:
            named = ",".join(name for name in self.axes if name)
            self.notes.append(f"Read with {flag} {named}, as the table's header has them")
        if "complex" in self.axes:
            require(
                self.length("complex") == 2 and variable.dtype.kind != "c",
                f"{flag}: the axis 'complex' needs real numbers and length 2, not {variable}",
            )
        self.shape = tuple(self.length(axis) for axis in order)

    def length(self, axis: Axis) -> int:
        """The length of `axis`."""
        return math.prod(self.variable.shape[position] for position in self._positions(axis))

    def label_numbers(self, axis: str) -> np.ndarray | None:
        """The numbers with which a table labels the entries along `axis`, if it does."""
        if not self.variable.labels or axis not in self.axes:
            return None
        return self.variable.labels[self.axes.index(axis)].numbers

    def read(
        self, start: int = 0, stop: int | None = None, finite: bool = True, **parts: slice
    ) -> Tensor:
        """Rows `start` to `stop` of the first axis, and the named `parts` of the others."""
        stop = self.shape[0] if stop is None else min(stop, self.shape[0])
        index = [parts.get(axis, slice(None)) for axis in self.axes]
        first_row_read = 0
        if merged := self._positions(self.order[0]):
            # Of the axes that are merged into the rows, only the slowest can be sliced.
            rows_per_entry = self.shape[0] // self.variable.shape[merged[0]]
            index[merged[0]] = slice(start // rows_per_entry, -(-stop // rows_per_entry))
            first_row_read = start // rows_per_entry * rows_per_entry
        values = self.variable.read(tuple(index), finite)

        groups = [self._positions(axis) for axis in self.order]
        sizes = [math.prod(values.shape[position] for position in group) for group in groups]
        permutation = [position for group in groups for position in group]
        permutation += self._positions(("complex", ""))
        values = values.transpose(permutation).reshape(*sizes, -1)
        values = values[start - first_row_read : stop - first_row_read]

        dtype = np.complex64 if np.can_cast(values.dtype, np.complex64) else np.complex128
        joined = np.array(values[..., 0], dtype, order="C")
        if "complex" in self.axes:
            joined.imag = values[..., 1]
        return torch.from_numpy(joined)

    def _positions(self, axis: Axis) -> list[int]:
        names = (axis,) if isinstance(axis, str) else axis
        return [i for name in names for i, own in enumerate(self.axes) if own == name]


def _name_every_axis(variable: Variable, axes: list[str], flag: str) -> list[str]:
    if len(axes) == len(variable.shape):
        return axes
    long_axes = [position for position, size in enumerate(variable.shape) if size > 1]
    too_many = flag == "--axes" and len(axes) > len(long_axes)
    hint = "; --shape unfolds a flat axis" if too_many else ""
    require(
        len(axes) == len(long_axes),
        f"{flag} names {len(axes)} axes, but {variable.path} holds {variable}{hint}",
    )
    names = dict(zip(long_axes, axes, strict=True))
    return [names.get(position, "") for position in range(len(variable.shape))]


def _as_the_header_names_them(variable: Variable, axes: list[str]) -> list[str]:
    """The same names, with each one that a table's header uses moved to that axis."""
    others = list(axes)
    headed = {}
    for position, labels in enumerate(variable.labels):
        if labels.axis is not None and labels.axis in others:
            headed[position] = labels.axis
            others.remove(labels.axis)
    return [headed.get(position) or others.pop(0) for position in range(len(axes))]
