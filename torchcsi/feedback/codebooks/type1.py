"""Type I, single panel, mode 1 (TS 38.214, 5.2.2.2.1): one or two beams, and a phase a subband."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.feedback.codebooks.beams import fine_beams, oversampling
from torchcsi.feedback.codebooks.fields import Reader, pack, width

_WORK_ENTRIES = 2**22  # of the products with the codewords held at once


class Indices(NamedTuple):
    """The beam (i11, i12), the second beam's place or the halves' phase i13, and i2 [subbands]."""

    rank: int
    i11: int
    i12: int
    i13: int
    i2: list[int]


def _second_beams(panel: AntennaArray, rank: int) -> list[tuple[int, int]]:
    """(d1, d2) for each i13."""
    columns, rows = panel.columns, panel.rows
    if rank == 1 or columns * rows == 1:
        return [(0, 0)]
    if rows == 1:
        first = 0 if rank == 2 else 1
        return [(step, 0) for step in range(first, min(columns, first + 4))]
    if rank == 2:
        return [(0, 0), (1, 0), (0, 1), (1, 1) if columns == rows else (2, 0)]
    return [step for step in ((1, 0), (0, 1), (1, 1), (2, 0)) if step[0] < columns]


@cache
def codewords(panel: AntennaArray, rank: int) -> np.ndarray:
    """[i11, i12, i13, i2, layers, ports], each layer of unit norm."""
    factors = oversampling(panel)
    if rank > 2 and panel.num_ports >= 16 and panel.columns % 2 == 0:
        half = fine_beams(panel.columns // 2, panel.rows, factors)[:, :, None]
        turned = half * np.exp(1j * np.pi * np.arange(4) / 4)[:, None]
        half = np.broadcast_to(half, turned.shape)
        one, other = (np.concatenate([half, sign * turned], -1) / 2**0.5 for sign in (1, -1))
    else:
        beams = fine_beams(panel.columns, panel.rows, factors)
        steps = -np.array(_second_beams(panel, rank)) * factors
        other = np.stack([np.roll(beams, tuple(step), (0, 1)) for step in steps], 2)
        one = np.broadcast_to(beams[:, :, None], other.shape)
    upper = np.stack([one, other, one, other][:rank], -2)[:, :, :, None]
    signs = np.array((1, -1) if rank == 2 else (1, 1, -1, -1)[:rank])
    lower = upper * (1j ** np.arange(4 if rank == 1 else 2)[:, None] * signs)[..., None]
    return np.concatenate([np.broadcast_to(upper, lower.shape), lower], -1) / 2**0.5


class TypeI:
    """The codebook on a panel. With one subband, i2 is for the whole band."""

    def __init__(self, panel: AntennaArray, subbands: int) -> None:
        self.panel, self.subbands = panel, subbands
        self._order = [*range(0, subbands, 2), *range(1, subbands, 2)]

    def counts(self, ranks: tuple[int, ...]) -> int:
        """How many values part 1's number of coefficients has; Type I sends none."""
        return 1

    def most_bits(self, rank: int) -> int:
        *wideband, phase = map(width, codewords(self.panel, rank).shape[:4])
        return sum(wideband) + phase * self.subbands

    def write(self, indices: Indices) -> tuple[int, np.ndarray]:
        """Part 1's count, and part 2."""
        *wideband, phase = map(width, codewords(self.panel, indices.rank).shape[:4])
        phases = [(indices.i2[t], phase) for t in self._order]
        return 0, pack([*zip(indices[1:4], wideband, strict=True), *phases])

    def read(self, rank: int, count: int, reader: Reader) -> Indices:
        sizes = codewords(self.panel, rank).shape
        i11, i12, i13 = (reader.take(sizes[n], f"i1{n + 1}") for n in range(3))
        phases = {t: reader.take(sizes[3], "i2") for t in self._order}
        return Indices(rank, i11, i12, i13, [phases[t] for t in range(self.subbands)])

    def fields(self, indices: Indices) -> dict[str, Any]:
        sizes = codewords(self.panel, indices.rank).shape
        sent = {f"i1{n + 1}": indices[n + 1] for n in range(3) if sizes[n] > 1 or n < 2}
        return {**sent, "i2": indices.i2}

    def layers(self, indices: Indices) -> np.ndarray:
        """The precoder's columns [1 interval, layers, subbands, ports], each of unit norm."""
        return codewords(self.panel, indices.rank)[indices[1:4]][indices.i2].swapaxes(0, 1)[None]

    def search(self, target: np.ndarray) -> list[Indices]:
        """Of all codewords, that which holds most of `target` [B, 1, layers, subbands, ports]."""
        rank, ports = target.shape[2], target.shape[4]
        table, found = codewords(self.panel, rank), []
        columns = table.reshape(-1, ports).astype(np.complex64).conj().T
        # The layers' span decides the rate; their order only settles ties.
        weights = 1 + 0.01 * np.eye(rank, dtype=np.float32)
        step = max(1, _WORK_ENTRIES // (columns.shape[1] * rank * self.subbands))
        for start in range(0, len(target), step):
            part = target[start : start + step]
            products = part.reshape(-1, ports).astype(np.complex64) @ columns
            held = (products.real**2 + products.imag**2).reshape(len(part), rank, -1, rank)
            held = (held @ weights[..., None]).sum(1)
            for gains in held.reshape(len(part), self.subbands, -1, table.shape[3]):
                best = gains.max(2).sum(0).argmax()
                i11, i12, i13 = map(int, np.unravel_index(best, table.shape[:3]))
                found.append(Indices(rank, i11, i12, i13, gains[:, best].argmax(1).tolist()))
        return found
