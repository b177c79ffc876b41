"""The enhanced Type II family as the standard fixes it: a report's fields, bits and precoder.

It holds Release 16's codebook, Release 17's port selection and Release 18's Doppler codebook
(TS 38.214, 5.2.2.2.5, 5.2.2.2.7 and 5.2.2.2.10; the bit order is in TS 38.212, 6.3.2.1.2). A layer
is a sum over L beams on each polarisation, Mv delays and Q Doppler shifts.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, comb
from typing import Any, NamedTuple

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.feedback.codebooks.beams import by_rotation, fine_beams, oversampling
from torchcsi.feedback.codebooks.fields import (
    INVALID,
    Reader,
    pack,
    subset_index,
    subset_members,
    width,
)

# By combination: L, the delays over the subbands p at ranks 1 and 2 and at ranks 3 and 4, and the
# share β of the coefficients that is sent. Port selection has the ports kept α, M, M and β.
COMBINATIONS: dict[str, dict[int, tuple[float, float, float, float]]] = {
    "etype2": {
        1: (2, 1 / 4, 1 / 8, 1 / 4),
        2: (2, 1 / 4, 1 / 8, 1 / 2),
        3: (4, 1 / 4, 1 / 8, 1 / 4),
        4: (4, 1 / 4, 1 / 8, 1 / 2),
        5: (4, 1 / 4, 1 / 4, 3 / 4),
        6: (4, 1 / 2, 1 / 4, 1 / 2),
        7: (6, 1 / 4, 0, 1 / 2),
        8: (6, 1 / 4, 0, 3 / 4),
    },
    "doppler": {
        1: (2, 1 / 8, 1 / 16, 1 / 4),
        2: (2, 1 / 4, 1 / 8, 1 / 2),
        3: (4, 1 / 4, 1 / 8, 1 / 4),
        4: (4, 1 / 4, 1 / 4, 1 / 4),
        5: (4, 1 / 4, 1 / 4, 1 / 2),
        6: (4, 1 / 4, 1 / 4, 3 / 4),
        7: (4, 1 / 2, 1 / 4, 1 / 2),
        8: (6, 1 / 4, 0, 1 / 2),
        9: (6, 1 / 4, 0, 3 / 4),
    },
    "port-selection": {
        1: (3 / 4, 1, 1, 1 / 2),
        2: (1, 1, 1, 1 / 2),
        3: (1, 1, 1, 3 / 4),
        4: (1, 1, 1, 1),
        5: (1 / 2, 2, 2, 1 / 2),
        6: (3 / 4, 2, 2, 1 / 2),
        7: (1, 2, 2, 1 / 2),
        8: (1, 2, 2, 3 / 4),
    },
}
FREE_DELAYS = 19  # subbands up to which the delays need not lie in a window


class Indices(NamedTuple):
    """What a report of v layers says of the precoder.

    Attributes:
        rotation: O2·q1 + q2.
        beams: [L], ascending; for port selection, the ports of one polarisation.
        window_start: M_initial, zero or negative.
        delays: [v, Mv], ascending from zero.
        shifts: [v, Q], the Doppler shifts, of which the first is zero.
        strongest: [v], each layer's reference as a place in its [Q, Mv, 2L].
        k1: [v, 2 polarisations], the coarse amplitudes.
        bitmap: [v, Q, Mv, 2L], true where a coefficient is not zero.
        k2: [v, Q, Mv, 2L], the fine amplitudes; `c` has the phases.
    """

    rotation: int
    beams: list[int]
    window_start: int
    delays: np.ndarray
    shifts: np.ndarray
    strongest: np.ndarray
    k1: np.ndarray
    bitmap: np.ndarray
    k2: np.ndarray
    c: np.ndarray


def amplitudes(k1: np.ndarray, k2: np.ndarray) -> np.ndarray:
    """p1·p2."""
    return np.exp2((k1 - 15) / 4 + (k2 - 7) / 2)


@dataclass(frozen=True)
class TypeII:
    """One combination of a `family` on a panel, with N3 `subbands`, R and N4 `intervals`.

    Attributes:
        port_window: N, within which port selection's second delay lies.
    """

    family: str
    combination: int
    panel: AntennaArray
    subbands: int
    precoders_a_subband: int = 1
    intervals: int = 1
    port_window: int = 2

    @property
    def selects_ports(self) -> bool:
        return self.family == "port-selection"

    @cached_property
    def beams(self) -> np.ndarray:
        """[rotations, beams, elements of one polarisation]."""
        if self.selects_ports:
            return np.eye(self.panel.num_ports // 2, dtype=complex)[None]
        fine = fine_beams(self.panel.columns, self.panel.rows, oversampling(self.panel))
        return by_rotation(fine, self.panel)

    @cached_property
    def num_beams(self) -> int:
        """L."""
        size = COMBINATIONS[self.family][self.combination][0]
        return int(size * self.panel.num_ports / 2 if self.selects_ports else size)

    @property
    def num_shifts(self) -> int:
        """Q."""
        return min(self.intervals, 2)

    def num_delays(self, rank: int) -> int:
        """Mv."""
        share = COMBINATIONS[self.family][self.combination][1 if rank <= 2 else 2]
        return ceil(
            share if self.selects_ports else share * self.subbands / self.precoders_a_subband
        )

    @cached_property
    def most_a_layer(self) -> int:
        """K0. All layers together have at most twice as many coefficients."""
        share = COMBINATIONS[self.family][self.combination][3]
        return ceil(share * 2 * self.num_beams * self.num_delays(1) * self.num_shifts)

    def window(self, rank: int) -> int:
        """How many consecutive delays the chosen ones lie in."""
        if self.selects_ports:
            return self.port_window
        return 2 * self.num_delays(rank) if self.subbands > FREE_DELAYS else self.subbands

    def shape(self, rank: int) -> tuple[int, int, int, int]:
        """Of the bitmap: [v, Q, Mv, 2L]."""
        return rank, self.num_shifts, self.num_delays(rank), 2 * self.num_beams

    def counts(self, ranks: tuple[int, ...]) -> int:
        """How many values part 1's K - 1 has."""
        return self.most_a_layer * min(max(ranks), 2)

    def most_bits(self, rank: int) -> int:
        """Of part 2."""
        positions = int(np.prod(self.shape(rank)))
        most = min(self.most_a_layer * min(rank, 2), positions)
        return max(self._length(rank, total) for total in (most, max(rank, most - 1)))

    def write(self, indices: Indices) -> tuple[int, np.ndarray]:
        """Part 1's K - 1, and part 2."""
        rank, total, values = len(indices.delays), int(indices.bitmap.sum()), self.fields(indices)
        fields = [
            (value, width(size))
            for name, size, _ in self.header(rank, total)
            for value in np.ravel(values[name]).tolist()
        ]
        for name, bits, part in self._body(rank, total):
            fields += [(value, bits) for value in values[name][part]]
        return total - 1, pack(fields)

    def read(self, rank: int, count: int, reader: Reader) -> Indices:
        """The inverse of `write`."""
        total, shape = count + 1, self.shape(rank)
        possible = rank <= total <= min(self.most_a_layer * rank, int(np.prod(shape)))
        require(possible, f"{INVALID}: rank {rank} cannot have {total} coefficients")
        values: dict[str, list[int]] = {"i17": [], "i24": [], "i25": []}
        for name, size, number in self.header(rank, total):
            values[name] = [reader.take(size, name) for _ in range(number)]
        for name, bits, part in self._body(rank, total):
            values[name] += reader.take_many(part.stop - part.start, bits, name)
        bitmap, order = np.ones(np.prod(shape), bool), self._order(self._delays(rank, values))
        if values["i17"]:
            bitmap[order] = values["i17"]
        require(bitmap.sum() == total, f"{INVALID}: part 1 and the bitmap differ in their count")
        return self.assembled(values, bitmap.reshape(shape), order)

    def assembled(
        self, values: dict[str, list[int]], bitmap: np.ndarray, order: np.ndarray
    ) -> Indices:
        """From the fields' values, of which i24 and i25 follow the flat places in `order`."""
        rank, count = len(bitmap), self.num_beams
        layers, flat = np.arange(rank), bitmap.reshape(rank, -1)
        places, i18 = self._reference_places(bitmap), np.array(values["i18"])
        require(i18.max() < len(places), f"{INVALID}: i18 names no coefficient")
        strongest = places[i18]
        require(flat[layers, strongest].all(), f"{INVALID}: a strongest coefficient is absent")
        require(flat.sum(1).max() <= self.most_a_layer, f"{INVALID}: a layer has over K0 values")
        require(min(values["i23"]) > 0, f"{INVALID}: i23 has the reserved value 0")
        k1, k2, c = np.full((rank, 2), 15), 7 * bitmap, np.zeros(bitmap.shape, int)
        k1[layers, 1 - strongest // count % 2] = values["i23"]
        sent = self.sent_places(bitmap, strongest, order)
        k2.flat[sent], c.flat[sent] = values["i24"], values["i25"]
        shifts = np.zeros((rank, self.num_shifts), int)
        shifts[:, 1:] = 1 + np.reshape(values.get("i110", []), (rank, -1))
        beams = subset_members(values["i12"][0], self.beams.shape[1], count)
        rotation, start = values.get("i11", [0])[0], self._window_start(rank, values)
        delays = self._delays(rank, values)
        return Indices(rotation, beams, start, delays, shifts, strongest, k1, bitmap, k2, c)

    def fields(self, indices: Indices) -> dict[str, Any]:
        """The standard's fields by name; those of each layer are lists."""
        rank, order = len(indices.delays), self._order(indices.delays)
        window, candidates = self.window(rank), self._candidates(rank, indices.window_start)
        chosen = [[*map(candidates.index, delays[1:])] for delays in indices.delays.tolist()]
        i16 = [subset_index(x, window - 1) for x in chosen]
        if self.selects_ports:
            i16 = chosen[0]
        other = 1 - indices.strongest // self.num_beams % 2
        values = {
            "i11": indices.rotation,
            "i12": subset_index(indices.beams, self.beams.shape[1]),
            "i15": indices.window_start % window,
            "i16": i16[0] if self.selects_ports and i16 else i16,
            "i18": self._reference_places(indices.bitmap).searchsorted(indices.strongest).tolist(),
            "i110": (indices.shifts[:, -1] - 1).tolist(),
            "i23": indices.k1[np.arange(rank), other].tolist(),
        }
        sent = self.sent_places(indices.bitmap, indices.strongest, order)
        return {
            **{name: values[name] for name, *_ in self.header(rank, int(indices.bitmap.sum()))},
            "i17": indices.bitmap.flat[order].astype(int).tolist(),
            "i24": indices.k2.flat[sent].tolist(),
            "i25": indices.c.flat[sent].tolist(),
        }

    def factors(self, indices: Indices) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[v, N4·N3, Q·Mv], [v, Q·Mv, 2L] and [2L, ports], whose product is the unscaled layers."""
        rank, intervals = len(indices.delays), np.arange(self.intervals) / self.intervals
        by_delay = np.arange(self.subbands)[:, None] * indices.delays[:, None] / self.subbands
        by_shift = intervals[:, None] * indices.shifts[:, None]
        turns = by_shift[:, :, None, :, None] + by_delay[:, None, :, None]
        ramps = np.exp(2j * np.pi * turns).reshape(rank, self.intervals * self.subbands, -1)
        sizes = amplitudes(indices.k1.repeat(self.num_beams, 1)[:, None, None], indices.k2)
        values = indices.bitmap * sizes * np.exp(2j * np.pi * indices.c / 16)
        chosen = self.beams[indices.rotation, indices.beams]
        beams = np.zeros((2, len(chosen), 2, chosen.shape[1]), complex)
        beams[0, :, 0] = beams[1, :, 1] = chosen
        return ramps, values.reshape(rank, ramps.shape[2], -1), beams.reshape(2 * len(chosen), -1)

    def layers(self, indices: Indices) -> np.ndarray:
        """The precoder's columns [N4, v, N3, ports], of unit norm unless they cancel."""
        ramps, values, beams = self.factors(indices)
        layers = ramps @ values @ beams
        layers /= np.maximum(np.linalg.norm(layers, axis=2, keepdims=True), 1e-12)
        return layers.reshape(len(layers), self.intervals, self.subbands, -1).swapaxes(0, 1)

    def header(self, rank: int, total: int) -> list[tuple[str, int, int]]:
        """The fields before the coefficients: a name, its values, and how many are sent."""
        _, shifts, delays, rows = self.shape(rank)
        beams, coarse = ("i12", comb(self.beams.shape[1], rows // 2), 1), ("i23", 16, rank)
        if self.selects_ports:
            second = [("i16", self.port_window - 1, 1)] if delays > 1 else []
            return [beams, *second, ("i18", rows * delays, rank), coarse]
        strongest = ("i18", total if rank == 1 else rows * shifts, rank)
        fields = [("i11", len(self.beams), 1), beams, strongest, coarse]
        if self.subbands > FREE_DELAYS:
            fields.append(("i15", self.window(rank), 1))
        fields.append(("i16", comb(self.window(rank) - 1, delays - 1), rank))
        if shifts > 1:
            fields.append(("i110", self.intervals - 1, rank))
        return fields

    @staticmethod
    def sent_places(bitmap: np.ndarray, strongest: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Those of the flat places in `order` whose amplitude and phase are sent."""
        sent = bitmap.reshape(len(bitmap), -1).copy()
        sent[np.arange(len(sent)), strongest] = False
        return order[sent.flat[order]]

    def _body(self, rank: int, total: int) -> list[tuple[str, int, slice]]:
        """The rest of groups 1 and 2: a field's name, the bits of a value, and which values."""
        positions, first = int(np.prod(self.shape(rank))), max(0, ceil(total / 2) - rank)
        early, late = slice(0, first), slice(first, total - rank)
        cut = positions - total // 2
        if self.selects_ports and rank <= 2 and total == positions:  # it would be all ones
            cut = positions = 0
        return [
            *(("i24", 3, early), ("i25", 4, early), ("i17", 1, slice(0, cut))),
            *(("i24", 3, late), ("i25", 4, late), ("i17", 1, slice(cut, positions))),
        ]

    def _length(self, rank: int, total: int) -> int:
        header = sum(width(size) * number for _, size, number in self.header(rank, total))
        return header + sum(bits * (x.stop - x.start) for _, bits, x in self._body(rank, total))

    def _order(self, delays: np.ndarray) -> np.ndarray:
        """The flat places of [v, Q, Mv, 2L] from the highest priority to the lowest."""
        rank, shifts, count, rows = self.shape(len(delays))
        if self.selects_ports or shifts > 1:
            turn = np.arange(shifts * count).reshape(1, shifts, count)
        else:
            turn = np.minimum(2 * delays, 2 * (self.subbands - delays) - 1)[:, None]
        layer = np.arange(rank)[:, None, None, None]
        return np.argsort(rank * (rows * turn[..., None] + np.arange(rows)) + layer, None)

    def _reference_places(self, bitmap: np.ndarray) -> np.ndarray:
        """The places in a layer's [Q, Mv, 2L] that i18 counts."""
        places = np.arange(bitmap[0].size).reshape(bitmap.shape[1:])
        if self.selects_ports:
            return places.ravel()
        return places[:, 0][bitmap[0, :, 0]] if len(bitmap) == 1 else places[:, 0].ravel()

    def _window_start(self, rank: int, values: dict[str, list[int]]) -> int:
        return -(-values.get("i15", [0])[0] % self.window(rank))

    def _candidates(self, rank: int, start: int) -> list[int]:
        """The delays other than 0 in the window from `start` on."""
        return sorted({(start + x) % self.subbands for x in range(self.window(rank))} - {0})

    def _delays(self, rank: int, values: dict[str, list[int]]) -> np.ndarray:
        candidates = self._candidates(rank, self._window_start(rank, values))
        if self.selects_ports:
            chosen = [values.get("i16", [])] * rank
        else:
            sizes = (self.window(rank) - 1, self.num_delays(rank) - 1)
            chosen = [subset_members(index, *sizes) for index in values["i16"]]
        inside = all(x < len(candidates) for layer in chosen for x in layer)
        require(inside, f"{INVALID}: i16 names a delay beyond the band's")
        return np.array([[0, *(candidates[x] for x in layer)] for layer in chosen])
