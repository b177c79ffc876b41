"""The bits of an enhanced Type II PMI, which are part 2 of the report (TS 38.212, 6.3.2.1.2).

Part 2 is three groups in a row, and a UE whose grant is too small leaves out the last.

    group 0: the beams (i11, i12) and each layer's strongest coefficient (i18)
    group 1: the coarse amplitudes (i23), the delays (i15, i16), the Doppler shifts (i110), and the
             fine amplitudes (i24), phases (i25) and bitmap (i17) of high priority
    group 2: the rest of i24, i25 and i17

The letters are the standard's, and `type2.py` has the precoder's equation:

    v       layers                        N3      precoders over the band
    L       beams per polarisation        K0      the most nonzero coefficients of one layer
    Mv      delays per layer, index f     k1, k2  indices of the coarse and the fine amplitudes
    Q       Doppler shifts, index τ       c       indices of the phases

Here `total` is K, the number of nonzero coefficients of all layers, and `size` is part 1's K - 1.
A "place" is a flat index into the bitmap [v, Q, Mv, 2L], or into one layer's [Q, Mv, 2L].
"""

from math import ceil, comb, prod
from typing import Any, NamedTuple

import numpy as np

from torchcsi.checks import require
from torchcsi.feedback.codebooks.fields import (
    INVALID,
    Reader,
    pack,
    subset_index,
    subset_members,
    width,
)
from torchcsi.feedback.codebooks.type2 import (
    FREE_DELAYS,
    STRONGEST_K1,
    STRONGEST_K2,
    TypeII,
    TypeIIPmi,
)

_COARSE_AMPLITUDES = 16  # the values of i23, of which 0 is reserved
AMPLITUDE_BITS = 3
PHASE_BITS = 4

Values = dict[str, list[int]]
"""The values of the fields, by the standard's names, in the order in which they are sent."""


class HeaderField(NamedTuple):
    """A field before the coefficients: `repeats` numbers, each with `choices` possible values."""

    name: str
    choices: int
    group: int
    repeats: int = 1


class Run(NamedTuple):
    """The values from `start` to before `stop` of i24, i25 or i17, with so many `bits` each."""

    name: str
    bits: int
    start: int
    stop: int
    group: int


class TypeIIFormat(TypeII):
    """Writes and reads the PMIs of one combination."""

    def num_sizes(self, ranks: tuple[int, ...]) -> int:
        """How many values part 1's K - 1 has: K0, or 2·K0 if a rank above 1 is allowed."""
        return self.most_per_layer * min(max(ranks), 2)

    def most_bits(self, rank: int) -> int:
        """The length of the longest part 2 at this rank."""
        most = self._most_coefficients(rank)
        # Port selection sends no bitmap if it is full, so one coefficient fewer can take more bits.
        return max(self.length(rank, total - 1) for total in (most, max(rank, most - 1)))

    def length(self, rank: int, size: int) -> int:
        """The bits of part 2, or zero if no report has this rank and size."""
        if not rank <= size + 1 <= self._most_coefficients(rank):
            return 0
        return sum(self.group_lengths(rank, size))

    def group_lengths(self, rank: int, size: int) -> list[int]:
        """The bits of groups 0, 1 and 2."""
        total = self._checked_total(rank, size)
        lengths = [0, 0, 0]
        for field in self.header(rank, total):
            lengths[field.group] += width(field.choices) * field.repeats
        for run in self._runs(rank, total):
            lengths[run.group] += run.bits * (run.stop - run.start)
        return lengths

    def header(self, rank: int, total: int) -> list[HeaderField]:
        """The fields before the coefficients, in the order in which they are sent."""
        _, shifts, delays, dual_beams = self.shape(rank)  # the last is 2L, over both polarisations
        beams = HeaderField("i12", comb(self.beams.shape[1], self.num_beams), group=0)
        coarse_amplitudes = HeaderField("i23", _COARSE_AMPLITUDES, group=1, repeats=rank)
        if self.selects_ports:
            fields = [beams]
            if delays > 1:
                fields.append(HeaderField("i16", self.port_window - 1, group=0))
            fields.append(HeaderField("i18", dual_beams * delays, group=0, repeats=rank))
            return [*fields, coarse_amplitudes]

        window = self.window(rank)
        fields = [
            HeaderField("i11", len(self.beams), group=0),
            beams,
            HeaderField("i18", total if rank == 1 else dual_beams * shifts, group=0, repeats=rank),
            coarse_amplitudes,
        ]
        if self.subbands > FREE_DELAYS:
            fields.append(HeaderField("i15", window, group=1))
        fields.append(HeaderField("i16", comb(window - 1, delays - 1), group=1, repeats=rank))
        if shifts > 1:
            fields.append(HeaderField("i110", self.intervals - 1, group=1, repeats=rank))
        return fields

    def write(self, pmi: TypeIIPmi) -> tuple[int, np.ndarray]:
        """Part 1's K - 1, and part 2."""
        total = int(pmi.bitmap.sum())
        values = self.values(pmi)
        numbers = []
        for field in self.header(pmi.rank, total):
            numbers += [(value, width(field.choices)) for value in values[field.name]]
        for run in self._runs(pmi.rank, total):
            numbers += [(value, run.bits) for value in values[run.name][run.start : run.stop]]
        return total - 1, pack(numbers)

    def read(self, rank: int, size: int, reader: Reader) -> TypeIIPmi:
        """The inverse of `write`."""
        values = self._read_values(rank, size, reader, last_group=2)
        order = self._priority_order(self._delays(rank, values))
        bitmap = self._bitmap(rank, size + 1, values, order)
        require(bitmap.sum() == size + 1, f"{INVALID}: part 1 and the bitmap differ in their count")
        return self.assembled(values, bitmap, order)

    def read_without_group2(
        self, rank: int, size: int, reader: Reader
    ) -> tuple[TypeIIPmi, dict[str, Any]]:
        """The PMI of groups 0 and 1, and their fields. Coefficients that were left out are zero."""
        total = size + 1
        values = self._read_values(rank, size, reader, last_group=1)
        order = self._priority_order(self._delays(rank, values))
        known = self._bitmap(rank, total, values, order)
        # Each bit of the bitmap that was left out may have marked one of the K coefficients.
        bits_left_out = known.size - len(values["i17"]) if values["i17"] else 0
        fewest = total - bits_left_out
        require(
            fewest <= known.sum() <= total,
            f"{INVALID}: part 1 and the bitmap differ in their count",
        )
        places = self._i18_places(known)
        require(
            max(values["i18"]) < len(places),
            "the strongest coefficient's place is in group 2, which is missing",
        )

        # A strongest coefficient is known from i18, even if its bit of the bitmap is in group 2.
        places_per_layer = known[0].size
        strongest = places[values["i18"]] + places_per_layer * np.arange(rank)
        in_group2 = np.isin(strongest, order[len(values["i17"]) :])
        require(
            (known.flat[strongest] | in_group2).all(),
            f"{INVALID}: a strongest coefficient is absent",
        )
        others = order[known.flat[order] & ~np.isin(order, strongest)]
        bitmap = np.zeros_like(known)
        bitmap.flat[strongest] = True
        bitmap.flat[others[: len(values["i24"])]] = True
        pmi = self.assembled(values, bitmap, order, strongest % places_per_layer)
        return pmi, self._named(values)

    def assembled(
        self,
        values: Values,
        bitmap: np.ndarray,
        order: np.ndarray,
        strongest: np.ndarray | None = None,
    ) -> TypeIIPmi:
        """The PMI that the fields' `values` describe.

        Args:
            bitmap: [v, Q, Mv, 2L], true where a coefficient is not zero.
            order: the bitmap's places, in the order in which i24 and i25 list their coefficients.
            strongest: [v], each layer's strongest place. By default it is read from i18.
        """
        rank = len(bitmap)
        layers = np.arange(rank)
        by_layer = bitmap.reshape(rank, -1)
        if strongest is None:
            places = self._i18_places(bitmap)
            require(max(values["i18"]) < len(places), f"{INVALID}: i18 names no coefficient")
            strongest = places[values["i18"]]
        require(by_layer[layers, strongest].all(), f"{INVALID}: a strongest coefficient is absent")
        require(
            by_layer.sum(1).max() <= self.most_per_layer, f"{INVALID}: a layer has over K0 values"
        )
        require(min(values["i23"]) > 0, f"{INVALID}: i23 has the reserved value 0")

        k1 = np.full((rank, 2), STRONGEST_K1)
        k1[layers, self._weaker_polarisation(strongest)] = values["i23"]
        sent = sent_places(bitmap, strongest, order)
        k2 = STRONGEST_K2 * bitmap
        k2.flat[sent] = values["i24"]
        c = np.zeros(bitmap.shape, int)
        c.flat[sent] = values["i25"]
        shifts = np.zeros((rank, self.num_shifts), int)
        if self.num_shifts > 1:
            shifts[:, 1] = np.add(values["i110"], 1)
        return TypeIIPmi(
            rotation=values.get("i11", [0])[0],
            beams=subset_members(values["i12"][0], self.beams.shape[1], self.num_beams),
            window_start=self._window_start(rank, values),
            delays=self._delays(rank, values),
            shifts=shifts,
            strongest=strongest,
            k1=k1,
            bitmap=bitmap,
            k2=k2,
            c=c,
        )

    def values(self, pmi: TypeIIPmi) -> Values:
        """The inverse of `assembled`, with the coefficients in the standard's order of priority."""
        window = self.window(pmi.rank)
        candidates = self._candidate_delays(pmi.rank, pmi.window_start)
        chosen = []
        for delays in pmi.delays.tolist():  # each layer's first delay is zero, and is not sent
            chosen.append([candidates.index(delay) for delay in delays[1:]])
        i16 = chosen[0] if self.selects_ports else [subset_index(x, window - 1) for x in chosen]
        header = {
            "i11": [pmi.rotation],
            "i12": [subset_index(pmi.beams, self.beams.shape[1])],
            "i15": [pmi.window_start % window],
            "i16": i16,
            "i18": self._i18_places(pmi.bitmap).searchsorted(pmi.strongest).tolist(),
            "i110": (pmi.shifts[:, -1] - 1).tolist(),
            "i23": pmi.k1[np.arange(pmi.rank), self._weaker_polarisation(pmi.strongest)].tolist(),
        }
        values = {x.name: header[x.name] for x in self.header(pmi.rank, int(pmi.bitmap.sum()))}
        order = self._priority_order(pmi.delays)
        sent = sent_places(pmi.bitmap, pmi.strongest, order)
        values["i17"] = pmi.bitmap.flat[order].astype(int).tolist()
        values["i24"] = pmi.k2.flat[sent].tolist()
        values["i25"] = pmi.c.flat[sent].tolist()
        return values

    def fields(self, pmi: TypeIIPmi) -> dict[str, Any]:
        """The standard's fields by name. Those of each layer or coefficient are lists."""
        return self._named(self.values(pmi))

    def _named(self, values: Values) -> dict[str, Any]:
        shared = ("i12", "i16") if self.selects_ports else ("i11", "i12", "i15")
        return {name: value[0] if name in shared else value for name, value in values.items()}

    def _most_coefficients(self, rank: int) -> int:
        return min(self.most_per_layer * min(rank, 2), prod(self.shape(rank)))

    def _checked_total(self, rank: int, size: int) -> int:
        total = size + 1
        require(
            rank <= total <= self._most_coefficients(rank),
            f"{INVALID}: rank {rank} cannot have {total} coefficients",
        )
        return total

    def _sends_bitmap(self, rank: int, total: int) -> bool:
        """Port selection leaves out a bitmap of all ones at ranks 1 and 2."""
        return not (self.selects_ports and rank <= 2 and total == prod(self.shape(rank)))

    def _runs(self, rank: int, total: int) -> list[Run]:
        """What follows the header.

        Group 1 has the first ⌈K/2⌉ - v amplitudes and phases, and all but the last ⌊K/2⌋ bits of
        the bitmap.
        """
        early_values = max(0, ceil(total / 2) - rank)
        all_values = total - rank  # the strongest of each layer is not sent
        all_places = prod(self.shape(rank)) if self._sends_bitmap(rank, total) else 0
        early_places = max(0, all_places - total // 2)
        return [
            Run("i24", AMPLITUDE_BITS, 0, early_values, group=1),
            Run("i25", PHASE_BITS, 0, early_values, group=1),
            Run("i17", 1, 0, early_places, group=1),
            Run("i24", AMPLITUDE_BITS, early_values, all_values, group=2),
            Run("i25", PHASE_BITS, early_values, all_values, group=2),
            Run("i17", 1, early_places, all_places, group=2),
        ]

    def _read_values(self, rank: int, size: int, reader: Reader, last_group: int) -> Values:
        total = self._checked_total(rank, size)
        values: Values = {}
        for field in self.header(rank, total):
            values[field.name] = [
                reader.take(field.choices, field.name) for _ in range(field.repeats)
            ]
        values |= {"i17": [], "i24": [], "i25": []}
        for run in self._runs(rank, total):
            if run.group <= last_group:
                values[run.name] += reader.take_many(run.stop - run.start, run.bits, run.name)
        return values

    def _bitmap(self, rank: int, total: int, values: Values, order: np.ndarray) -> np.ndarray:
        """[v, Q, Mv, 2L] from i17, with zeros for any bits that were left out."""
        if not self._sends_bitmap(rank, total):
            return np.ones(self.shape(rank), bool)
        bitmap = np.zeros(self.shape(rank), bool)
        bitmap.flat[order[: len(values["i17"])]] = values["i17"]
        return bitmap

    def _priority_order(self, delays: np.ndarray) -> np.ndarray:
        """The places from the highest priority to the lowest (TS 38.214, 5.2.3).

        They are sorted by Pri = 2L·v·π + v·i + layer, where i counts the 2L beams of both
        polarisations. In Release 16, π puts each layer's delays in the order 0, N3 - 1, 1, N3 - 2,
        and so on. In the later codebooks it is Mv·τ + f.
        """
        rank, shifts, num_delays, dual_beams = self.shape(len(delays))
        if self.selects_ports or shifts > 1:
            pi = np.arange(shifts * num_delays).reshape(1, shifts, num_delays)
        else:
            pi = np.minimum(2 * delays, 2 * (self.subbands - delays) - 1)[:, None]
        beam = np.arange(dual_beams)
        layer = np.arange(rank)[:, None, None, None]
        priority = dual_beams * rank * pi[..., None] + rank * beam + layer
        return np.argsort(priority, axis=None)

    def _i18_places(self, bitmap: np.ndarray) -> np.ndarray:
        """The places in a layer among which i18 counts to its strongest coefficient."""
        places = np.arange(bitmap[0].size).reshape(bitmap.shape[1:])
        if self.selects_ports:
            return places.ravel()
        at_delay_zero = places[:, 0]
        if len(bitmap) == 1:  # at rank 1 only the nonzero coefficients count
            return at_delay_zero[bitmap[0, :, 0]]
        return at_delay_zero.ravel()

    def _weaker_polarisation(self, strongest: np.ndarray) -> np.ndarray:
        """[v], the polarisation without the strongest coefficient. i23 is its amplitude."""
        polarisation = (strongest // self.num_beams) % 2
        return 1 - polarisation

    def _window_start(self, rank: int, values: Values) -> int:
        """The window's first delay M_initial ≤ 0, from i15 = M_initial mod the window's length."""
        i15 = values.get("i15", [0])[0]
        return i15 - self.window(rank) if i15 else 0

    def _candidate_delays(self, rank: int, window_start: int) -> list[int]:
        """The delays other than 0 in the window, ascending. i16 chooses among them."""
        window = {(window_start + step) % self.subbands for step in range(self.window(rank))}
        return sorted(window - {0})

    def _delays(self, rank: int, values: Values) -> np.ndarray:
        """[v, Mv], from i15 and i16."""
        candidates = self._candidate_delays(rank, self._window_start(rank, values))
        if self.selects_ports:  # its layers share their delays
            chosen = [values.get("i16", [])] * rank
        else:
            num_candidates = self.window(rank) - 1
            num_chosen = self.num_delays(rank) - 1
            chosen = [subset_members(i16, num_candidates, num_chosen) for i16 in values["i16"]]
        require(
            all(index < len(candidates) for layer in chosen for index in layer),
            f"{INVALID}: i16 names a delay beyond the band's",
        )
        return np.array([[0] + [candidates[index] for index in layer] for layer in chosen])


def sent_places(bitmap: np.ndarray, strongest: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Those of the places in `order` whose amplitude and phase are sent."""
    sent = bitmap.reshape(len(bitmap), -1).copy()
    sent[np.arange(len(sent)), strongest] = False
    return order[sent.flat[order]]
