"""An array in a file that is read only when, and as far as, it is needed."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchcsi.checks import InputError, require, require_memory

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """A named array; `fetch` reads one slice of each axis."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], np.ndarray]

    def __str__(self) -> str:
        return f"{self.name!r} {list(self.shape)} {self.dtype.name}"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biufc"

    def read(self, index: Index = ()) -> np.ndarray:
        """The slices `index` of the leading axes, checked for size, type and NaN."""
        label = f"{self.name!r} in {self.path}"
        require(self.dtype.kind != "O", f"{label} is pickled or nested, and is never loaded")
        index = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        count = math.prod(len(range(n)[part]) for n, part in zip(self.shape, index, strict=True))
        require_memory(f"reading {label}", count * self.dtype.itemsize)
        with readable(self.path):
            values = np.asarray(self.fetch(index))
        require(not self.is_numeric or np.isfinite(values).all(), f"{label} holds NaN or infinity")
        return values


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
