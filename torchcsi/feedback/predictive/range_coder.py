"""Arithmetic coding of a whole report as one integer of a fixed number of bits.

Each symbol narrows an interval in proportion to its probability, and the report is a number in the
last interval. Range coders in libraries work in words of 16 or 32 bits and spend one on ending,
which a report of 62 bits cannot spare.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

import numpy as np

from torchcsi.checks import InputError
from torchcsi.feedback.codebooks.fields import INVALID, Reader, pack

PRECISION = 24  # a table's counts add up to 2 to this power
# The interval is kept to so many binary places below the report's last bit, so that rounding its
# ends wastes none of the report.
_GUARD_BITS = 64

Cumulative = Sequence[int]
"""Cumulative counts: symbol i has the interval from entry i to entry i + 1."""


def range_encode(symbols: Iterable[tuple[Cumulative, int]], length: int) -> np.ndarray:
    """`length` bits for (table, symbol) pairs, whose information must add up to no more."""
    low = 0
    size = 1 << (length + _GUARD_BITS)
    for table, symbol in symbols:
        unit = size >> PRECISION
        low += unit * table[symbol]
        size = unit * (table[symbol + 1] - table[symbol])
    value = (low + (1 << _GUARD_BITS) - 1) >> _GUARD_BITS  # low, rounded up to `length` bits
    assert value << _GUARD_BITS < low + size, "the symbols do not fit"
    return pack([(value, length)], length)


class RangeDecoder:
    """Takes the symbols back out of the bits, given the same tables in turn."""

    def __init__(self, bits: np.ndarray) -> None:
        value = Reader(bits).take(1 << len(bits))  # all the bits as one number
        self._offset = value << _GUARD_BITS  # from the interval's start
        self._size = 1 << (len(bits) + _GUARD_BITS)

    def take(self, table: Cumulative) -> int:
        """The next symbol."""
        unit = self._size >> PRECISION
        if self._offset >= unit << PRECISION:
            raise InputError(INVALID)
        symbol = bisect_right(table, self._offset // unit) - 1
        self._offset -= unit * table[symbol]
        self._size = unit * (table[symbol + 1] - table[symbol])
        return symbol
