"""Whole numbers as bits, and subsets as whole numbers."""

from collections.abc import Iterable, Sequence
from math import comb

import numpy as np

from torchcsi.checks import require

INVALID = "no valid report has these bits, so they were altered or the configuration is another"


def width(count: int) -> int:
    """Bits for one of `count` values."""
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
        self._text, self.taken = (bits.astype(np.uint8) + ord("0")).tobytes().decode(), 0

    def take(self, count: int, name: str = "a field") -> int:
        """The next field, which has `count` possible values."""
        value = int(self._next(width(count), name) or "0", 2)
        if value >= count:
            require(False, f"{INVALID}: {name} is {value}, and must be below {count}")
        return value

    def take_many(self, number: int, bits: int, name: str) -> list[int]:
        """The next `number` fields of so many `bits`."""
        text = self._next(number * bits, name)
        return [int(text[start : start + bits], 2) for start in range(0, len(text), bits)]

    def finish(self) -> None:
        """Require that only padding is left."""
        require(
            "1" not in self._text[self.taken :], f"{INVALID}: they go on after bit {self.taken}"
        )

    def _next(self, bits: int, name: str) -> str:
        start, self.taken = self.taken, self.taken + bits
        if self.taken > len(self._text):
            require(False, f"{INVALID}: they end within {name}")
        return self._text[start : self.taken]


def subset_index(members: Sequence[int], size: int) -> int:
    """The standard's number for ascending `members` of 0..size-1."""
    return sum(comb(size - 1 - member, len(members) - i) for i, member in enumerate(members))


def subset_members(index: int, size: int, count: int) -> list[int]:
    """The inverse of `subset_index`."""
    members: list[int] = []
    for candidate in range(size):
        if len(members) < count and index >= (
            step := comb(size - 1 - candidate, count - len(members))
        ):
            members.append(candidate)
            index -= step
    return members
