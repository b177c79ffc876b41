"""Part 1 of a report, whose length is fixed (TS 38.212, 6.3.2.1.2), without CRI and LI."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchcsi.feedback.codebooks.fields import Reader, pack, width


class Summary(NamedTuple):
    """What part 1 says.

    Attributes:
        cqi_offsets: each subband's as sent: 0 for the wideband CQI, 1 for one more, 2 for at least
            two more and 3 for less.
        count: for Type II, the number of coefficients less one.
    """

    rank: int
    cqi: int
    cqi_offsets: list[int]
    count: int  # type: ignore[assignment]


@dataclass(frozen=True)
class Part1:
    """Its layout, for the allowed `ranks`, so many CQI offsets, and so many values of the count."""

    ranks: tuple[int, ...]
    cqi_subbands: int
    counts: int

    @property
    def bits(self) -> int:
        return width(len(self.ranks)) + 4 + 2 * self.cqi_subbands + width(self.counts)

    def write(self, summary: Summary) -> np.ndarray:
        rank = (self.ranks.index(summary.rank), width(len(self.ranks)))
        offsets = [(offset, 2) for offset in summary.cqi_offsets]
        return pack([rank, (summary.cqi, 4), *offsets, (summary.count, width(self.counts))])

    def read(self, bits: np.ndarray) -> Summary:
        reader = Reader(bits)
        rank = self.ranks[reader.take(len(self.ranks), "the rank indicator")]
        cqi, offsets = reader.take(16, "the CQI"), reader.take_many(self.cqi_subbands, 2, "the CQI")
        return Summary(rank, cqi, offsets, reader.take(self.counts, "K - 1"))
