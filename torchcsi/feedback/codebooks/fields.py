"""Whole numbers as bits, and subsets as whole numbers."""

from collections.abc import Iterable, Sequence
from math import comb

import numpy as np

from torchcsi.checks import InputError, require

INVALID = "no valid report has these bits, so they were altered or the configuration is another"


def width(count: int) -> int:
    """The bits of a field with `count` possible values: ⌈log2(count)⌉."""
    return (count - 1).bit_length()


def pack(fields: Iterable[tuple[int, int]], length: int = 0) -> np.ndarray:
    """(value, bits) pairs as zeros and ones, highest bit first, padded with zeros to `length`."""
    text = "".join(format(value, f"0{bits}b") for value, bits in fields if bits)
    return np.frombuffer(text.ljust(length, "0").encode(), np.uint8) - ord("0")


class Reader:
    """Takes fields off the front of a row of zeros and ones.

    Attributes:
        taken: how many bits it has read.
    """

    def __init__(self, bits: np.ndarray) -> None:
        self._text = (bits.astype(np.uint8) + ord("0")).tobytes().decode()
        self.taken = 0

    def take(self, count: int, name: str = "a field") -> int:
        """The next field, which has `count` possible values."""
        value = int(self._next(width(count), name) or "0", 2)
        if value >= count:
            raise InputError(f"{INVALID}: {name} is {value}, and must be below {count}")
        return value

    def take_many(self, number: int, bits: int, name: str) -> list[int]:
        """The next `number` fields of so many `bits`."""
        text = self._next(number * bits, name)
        return [int(text[start : start + bits], 2) for start in range(0, len(text), bits)]

    def finish(self) -> None:
        """Require that only padding is left."""
        rest = self._text[self.taken :]
        require("1" not in rest, f"{INVALID}: they go on after bit {self.taken}")

    def _next(self, bits: int, name: str) -> str:
        start = self.taken
        self.taken += bits
        if self.taken > len(self._text):
            raise InputError(f"{INVALID}: they end within {name}")
        return self._text[start : self.taken]


def subset_index(members: Sequence[int], size: int) -> int:
    """The standard's number for k ascending `members` x below `size`: Σ C(size-1-x_i, k-i)."""
    return sum(comb(size - 1 - member, len(members) - i) for i, member in enumerate(members))


def subset_members(index: int, size: int, count: int) -> list[int]:
    """The inverse of `subset_index`, for a subset of `count` members."""
    members: list[int] = []
    for candidate in range(size):
        if len(members) == count:
            break
        term = comb(size - 1 - candidate, count - len(members))
        if index >= term:
            members.append(candidate)
            index -= term
    return members
