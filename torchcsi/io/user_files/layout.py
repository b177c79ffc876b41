"""From the axis order that a user names to the one torchcsi works in."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.io.containers.variables import Index, Variable

Axis = str | tuple[str, ...]
"""A name, or several that are merged into one axis, the last running fastest."""


def parse_axes(text: str, allowed: Sequence[str], flag: str) -> list[str]:
    """The names in "batch,slot,antenna"; plurals are taken too."""
    names = [name.lower().removesuffix("s") for name in text.replace(",", " ").split()]
    for name in names:
        require(
            name in (*allowed, "complex"),
            f"{flag}: unknown axis {name!r}; use {', '.join(allowed)} or complex",
        )
        hint = "; a panel's axes are row, column and polarisation" * (name == "antenna")
        require(name == "batch" or names.count(name) == 1, f"{flag} names {name!r} twice{hint}")
    return names


def reshaped(variable: Variable, text: str) -> Variable:
    """`variable` with the shape in "-1,2,32,32". It keeps its first axis, or is read whole."""
    words = text.replace(",", " ").replace("x", " ").split()
    require(
        words and all(re.fullmatch("-1|[1-9][0-9]*", x) for x in words),
        f"--shape is whole numbers joined by commas, not {text!r}",
    )
    known = math.prod(int(x) for x in words if x != "-1")
    shape = tuple(variable.size // known if x == "-1" else int(x) for x in words)
    require(math.prod(shape) == variable.size, f"--shape {text} does not fit {variable}")
    rows = shape[0] == variable.shape[0]

    def fetch(index: Index) -> np.ndarray:
        if rows:
            values = variable.read(index[:1], finite=False)
            return values.reshape(-1, *shape[1:])[(slice(None), *index[1:])]
        return variable.read(finite=False).reshape(shape)[index]

    return replace(variable, shape=shape, fetch=fetch)


class Layout:
    """A variable seen as a complex array with the axes `order`; absent axes have length one.

    `axes` names the variable's own axes, all of them or those longer than one. Several "batch"
    axes are merged, and an axis "complex" holds the real and the imaginary part.
    """

    def __init__(
        self, variable: Variable, axes: list[str], order: Sequence[Axis], flag: str
    ) -> None:
        shape = variable.shape
        if len(axes) != len(shape):
            long = [axis for axis, size in enumerate(shape) if size > 1]
            require(
                len(axes) == len(long),
                f"{flag} names {len(axes)} axes, but {variable.path} holds {variable}"
                + "; --shape unfolds a flat axis" * (flag == "--axes" and len(axes) > len(long)),
            )
            named = dict(zip(long, axes, strict=True))
            axes = [named.get(axis, "") for axis in range(len(shape))]
        if "complex" in axes:
            require(
                shape[axes.index("complex")] == 2 and variable.dtype.kind != "c",
                f"{flag}: the axis 'complex' needs real numbers and length 2, not {variable}",
            )
        self.variable, self.axes, self.order = variable, axes, order
        self._sorted = [i for name in (*order, "complex", "") for i in self._find(name)]
        self.shape = tuple(map(self.length, order))

    def length(self, name: Axis) -> int:
        """Of the axis `name`."""
        return int(np.prod([self.variable.shape[i] for i in self._find(name)]))

    def _find(self, name: Axis) -> list[int]:
        names = (name,) if isinstance(name, str) else name
        return [i for one in names for i, axis in enumerate(self.axes) if axis == one]

    def read(
        self, start: int = 0, stop: int | None = None, finite: bool = True, **parts: slice
    ) -> Tensor:
        """Rows `start` to `stop` of the first axis, and the named `parts` of the others."""
        stop = self.shape[0] if stop is None else min(stop, self.shape[0])
        index = [parts.get(axis, slice(None)) for axis in self.axes]
        skipped = 0
        for outer in self._find(self.order[0])[:1]:
            inner = self.shape[0] // self.variable.shape[outer]
            index[outer] = slice(start // inner, -(-stop // inner))
            skipped = start // inner * inner
        values = self.variable.read(tuple(index), finite)
        sizes = [int(np.prod([values.shape[i] for i in self._find(name)])) for name in self.order]
        values = values.transpose(self._sorted).reshape(*sizes, -1)
        values = values[start - skipped : stop - skipped]
        dtype = np.complex64 if np.can_cast(values.dtype, np.complex64) else np.complex128
        joined = np.array(values[..., 0], dtype, order="C")
        if "complex" in self.axes:
            joined.imag = values[..., 1]
        return torch.from_numpy(joined)
