"""Arithmetic coding of a whole report as one integer of a fixed number of bits.

Range coders in libraries work in words of 16 or 32 bits and spend one on ending, which a report
of 62 bits cannot spare.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

import numpy as np

from torchcsi.checks import require
from torchcsi.feedback.codebooks.fields import INVALID, Reader, pack

PRECISION = 24  # a table's counts add up to 2 to this power
_SPARE = 64  # bits below the report's last, so that rounding wastes none of it

Table = Sequence[int]
"""Cumulative counts: symbol i has the interval from entry i to entry i + 1."""


def encode(symbols: Iterable[tuple[Table, int]], length: int) -> np.ndarray:
    """`length` bits, for symbols whose information adds up to no more."""
    low, size = 0, 1 << (length + _SPARE)
    for table, symbol in symbols:
        size >>= PRECISION
        low += size * table[symbol]
        size *= table[symbol + 1] - table[symbol]
    value = -(-low >> _SPARE)
    assert value << _SPARE < low + size, "the symbols do not fit"
    return pack([(value, length)], length)


class Decoder:
    """Takes the symbols back out of the bits, given the same tables in turn."""

    def __init__(self, bits: np.ndarray) -> None:
        self._value = Reader(bits).take(1 << len(bits)) << _SPARE
        self._size = 1 << (len(bits) + _SPARE)

    def take(self, table: Table) -> int:
        unit = self._size >> PRECISION
        if not self._value < unit << PRECISION:
            require(False, INVALID)
        symbol = bisect_right(table, self._value // unit) - 1
        self._value -= unit * table[symbol]
        self._size = unit * (table[symbol + 1] - table[symbol])
        return symbol
