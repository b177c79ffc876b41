"""Whole numbers as bits, and subsets as whole numbers."""

from collections.abc import Iterable, Sequence
from math import comb

import numpy as np

from torchcsi.checks import require

ALTERED = "a report holds a value that no encoder sends: the bits were altered"


def width(count: int) -> int:
    """Bits for one of `count` values."""
    return (count - 1).bit_length()


def pack(fields: Iterable[tuple[int, int]], length: int) -> np.ndarray:
    """(value, bits) pairs as `length` zeros and ones, highest bit first and padded with zeros."""
    text = "".join(format(value, f"0{bits}b") for value, bits in fields if bits)
    return np.frombuffer(text.ljust(length, "0").encode(), np.uint8) - ord("0")


class Reader:
    """Takes fields off the front of a row of zeros and ones."""

    def __init__(self, bits: np.ndarray) -> None:
        self._text, self._at = (bits.astype(np.uint8) + ord("0")).tobytes().decode(), 0

    def take(self, count: int) -> int:
        """The next field, which has `count` possible values."""
        start, self._at = self._at, self._at + width(count)
        require(self._at <= len(self._text), ALTERED)
        value = int(self._text[start : self._at] or "0", 2)
        require(value < count, ALTERED)
        return value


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
