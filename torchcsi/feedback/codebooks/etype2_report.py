"""Enhanced Type II (Release 16) as the standard fixes it: a report's fields, bits and precoder."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, comb
from typing import NamedTuple

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.feedback.codebooks.beams import rotated_beams
from torchcsi.feedback.codebooks.fields import (
    ALTERED,
    Reader,
    pack,
    subset_index,
    subset_members,
    width,
)

# paramCombination: beams L, delays over subbands p, share of the coefficients sent β.
COMBINATIONS = {
    1: (2, 1 / 4, 1 / 4),
    2: (2, 1 / 4, 1 / 2),
    3: (4, 1 / 4, 1 / 4),
    4: (4, 1 / 4, 1 / 2),
    5: (4, 1 / 4, 3 / 4),
    6: (4, 1 / 2, 1 / 2),
    7: (6, 1 / 4, 1 / 2),
    8: (6, 1 / 4, 3 / 4),
}
_FREE_DELAYS = 19  # subbands up to which the delays need not lie in a window


class Report(NamedTuple):
    """The fields: `beams` [L] and `delays` [Mv] ascend, `k1` is [2] and the rest [Mv, 2L].

    The coefficient of beam `strongest` at delay 0 is the reference.
    """

    rotation: int
    beams: list[int]
    delays: list[int]
    strongest: int
    k1: list[int]
    bitmap: np.ndarray
    k2: np.ndarray
    phase: np.ndarray


def amplitudes(k1: np.ndarray, k2: np.ndarray) -> np.ndarray:
    """p1·p2."""
    return 2.0 ** ((k1 - 15) / 4 + (k2 - 7) / 2)


@dataclass(frozen=True)
class Format:
    """One parameter combination on a panel with so many subbands."""

    array: AntennaArray
    subbands: int
    combination: int

    @cached_property
    def beams(self) -> np.ndarray:
        return rotated_beams(self.array)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """L, Mv and K0."""
        count, share, beta = COMBINATIONS[self.combination]
        delays = ceil(share * self.subbands)
        return count, delays, ceil(beta * 2 * count * delays)

    @property
    def allowed(self) -> bool:
        """Whether the standard has it for this number of ports."""
        ports = self.array.num_ports
        return self.combination <= (8 if ports == 32 else 6 if ports > 4 else 2)

    @property
    def window(self) -> int:
        """How many consecutive delays the chosen ones lie in."""
        return self.subbands if self.subbands <= _FREE_DELAYS else 2 * self.sizes[1]

    @property
    def length(self) -> int:
        """Bits of a report with all K0 coefficients."""
        count, delays, sent = self.sizes
        return (
            sum(map(width, self._choices)) + 2 * count * delays + width(sent) + 4 + 7 * (sent - 1)
        )

    @property
    def _choices(self) -> tuple[int, int, int, int]:
        """The numbers of values of i11, i12, i15 and i16."""
        count, delays, _ = self.sizes
        starts = 1 if self.subbands <= _FREE_DELAYS else self.window
        return (
            len(self.beams),
            comb(self.beams.shape[1], count),
            starts,
            comb(self.window - 1, delays - 1),
        )

    def _candidates(self, before: int) -> list[int]:
        """The delays other than 0 in the window that starts `before` it."""
        return sorted({(x - before) % self.subbands for x in range(self.window)} - {0})

    def indices(self, report: Report) -> tuple[int, int, int, int]:
        """i11, i12, i15 and i16."""
        others = report.delays[1:]
        before = next(x for x in range(self._choices[2]) if set(others) <= set(self._candidates(x)))
        ranks = list(map(self._candidates(before).index, others))
        beams = subset_index(report.beams, self.beams.shape[1])
        return report.rotation, beams, -before % self.window, subset_index(ranks, self.window - 1)

    def write(self, report: Report) -> np.ndarray:
        """`length` bits; a report with fewer coefficients is padded."""
        sent, count = report.bitmap.astype(bool), self.sizes[0]
        fields = list(zip(self.indices(report), map(width, self._choices), strict=True))
        fields += [(int(x), 1) for x in sent.flat]
        fields.append((int(sent[0, : report.strongest].sum()), width(int(sent.sum()))))
        fields.append((report.k1[report.strongest < count], 4))
        sent[0, report.strongest] = False
        fields += [(x, 3) for x in report.k2[sent].tolist()]
        return pack(fields + [(x, 4) for x in report.phase[sent].tolist()], self.length)

    def read(self, bits: np.ndarray) -> Report:
        """The inverse of `write`."""
        reader, (count, delays, most) = Reader(bits), self.sizes
        rotation, beams, start, ranks = map(reader.take, self._choices)
        candidates = self._candidates(-start % self.window)
        chosen = [0, *(candidates[x] for x in subset_members(ranks, self.window - 1, delays - 1))]
        bitmap = np.reshape([reader.take(2) for _ in range(delays * 2 * count)], (delays, -1))
        sent, first = bitmap.astype(bool), np.flatnonzero(bitmap[0])
        require(0 < sent.sum() <= most, ALTERED)
        rank = reader.take(int(sent.sum()))
        require(rank < len(first), ALTERED)
        strongest, k1 = int(first[rank]), [15, 15]
        k1[strongest < count] = reader.take(16)
        sent[0, strongest] = False
        k2, phase = np.full(sent.shape, 7), np.zeros(sent.shape, int)
        k2[sent] = [reader.take(8) for _ in range(sent.sum())]
        phase[sent] = [reader.take(16) for _ in range(sent.sum())]
        members = subset_members(beams, self.beams.shape[1], count)
        return Report(rotation, members, chosen, strongest, k1, bitmap, k2, phase)

    def factors(self, report: Report) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[S, Mv], [Mv, 2L] and [2L, M], whose product is the precoder before it is normalised."""
        ramps = np.exp(2j * np.pi * np.outer(range(self.subbands), report.delays) / self.subbands)
        sizes = report.bitmap * amplitudes(np.repeat(report.k1, len(report.beams)), report.k2)
        beams = np.kron(np.eye(2), self.beams[report.rotation, report.beams])
        return ramps, sizes * np.exp(2j * np.pi * report.phase / 16), beams

    def precoder(self, report: Report) -> np.ndarray:
        """[S subbands, M ports], of unit norm in each."""
        ramps, coefficients, beams = self.factors(report)
        precoder = ramps @ coefficients @ beams
        return precoder / np.maximum(np.linalg.norm(precoder, axis=1, keepdims=True), 1e-12)
