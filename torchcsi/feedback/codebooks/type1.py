"""Type I, single panel, mode 1 (TS 38.214, 5.2.2.2.1): one or two beams, and a phase per subband.

A layer is [a; ±φ·a] over the two polarisations, where a is a DFT beam and φ = exp(jπ·i2/2). Odd
layers use the beam (i11, i12), and even layers a second one that i13 selects.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.feedback.codebooks.beams import fine_beams, oversampling
from torchcsi.feedback.codebooks.fields import Reader, pack, width

_WORK_ENTRIES = 2**22  # of the products with the codewords that are held at once

# By rank, each layer's sign on the second polarisation. They make the layers orthogonal.
_SIGNS = {1: (1,), 2: (1, -1), 3: (1, 1, -1), 4: (1, 1, -1, -1)}


class TypeIPmi(NamedTuple):
    """The beam (i11, i12), the second beam's choice i13, and the phases i2 [subbands]."""

    rank: int
    i11: int
    i12: int
    i13: int
    i2: list[int]


class _Choices(NamedTuple):
    """How many values each field has."""

    i11: int
    i12: int
    i13: int
    i2: int


@cache
def codewords(panel: AntennaArray, rank: int) -> np.ndarray:
    """[i11, i12, i13, i2, layers, ports], each layer of unit norm."""
    if rank > 2 and panel.num_ports >= 16 and panel.columns % 2 == 0:
        first, second = _beams_of_half_panels(panel)
    else:
        first, second = _neighbouring_beams(panel, rank)
    beams = np.stack([first, second, first, second][:rank], -2)[:, :, :, None]
    co_phases = 1j ** np.arange(4 if rank == 1 else 2)
    factors = co_phases[:, None] * np.array(_SIGNS[rank])  # [i2, layers]
    second_polarisation = beams * factors[..., None]
    first_polarisation = np.broadcast_to(beams, second_polarisation.shape)
    return np.concatenate([first_polarisation, second_polarisation], -1) / 2**0.5


def _neighbouring_beams(panel: AntennaArray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The two beams [i11, i12, i13, elements]. The second is whole DFT steps from the first."""
    factors = oversampling(panel)
    beams = fine_beams(panel.columns, panel.rows, factors)
    shifted = []
    for across, up in _second_beam_steps(panel, rank):
        shifted.append(np.roll(beams, (-across * factors[0], -up * factors[1]), (0, 1)))
    second = np.stack(shifted, 2)
    return np.broadcast_to(beams[:, :, None], second.shape), second


def _beams_of_half_panels(panel: AntennaArray) -> tuple[np.ndarray, np.ndarray]:
    """For ranks 3 and 4 on 16 ports or more: [u; θu] and [u; -θu], with θ = exp(jπ·i13/4)."""
    u = fine_beams(panel.columns // 2, panel.rows, oversampling(panel))[:, :, None]
    turned = u * np.exp(1j * np.pi * np.arange(4) / 4)[:, None]
    u = np.broadcast_to(u, turned.shape)
    first = np.concatenate([u, turned], -1) / 2**0.5
    second = np.concatenate([u, -turned], -1) / 2**0.5
    return first, second


def _second_beam_steps(panel: AntennaArray, rank: int) -> list[tuple[int, int]]:
    """For each i13, the steps across and up (TS 38.214, tables 5.2.2.2.1-3 and 5.2.2.2.1-4)."""
    if rank == 1 or panel.columns * panel.rows == 1:
        return [(0, 0)]
    if panel.rows == 1:
        first = 0 if rank == 2 else 1
        return [(step, 0) for step in range(first, min(panel.columns, first + 4))]
    if rank == 2:
        last = (1, 1) if panel.columns == panel.rows else (2, 0)
        return [(0, 0), (1, 0), (0, 1), last]
    return [step for step in ((1, 0), (0, 1), (1, 1), (2, 0)) if step[0] < panel.columns]


class TypeIFormat:
    """Writes, reads and searches the PMIs on a panel. With one subband, i2 is wideband.

    Part 2 is i11, i12 and i13 (group 0), i2 of the even subbands (group 1), and i2 of the odd ones
    (group 2). Part 1 has no size field, so `size` is always zero.
    """

    def __init__(self, panel: AntennaArray, subbands: int) -> None:
        self.panel = panel
        self.subbands = subbands
        self._even = list(range(0, subbands, 2))
        self._odd = list(range(1, subbands, 2))

    def num_sizes(self, ranks: tuple[int, ...]) -> int:
        """How many values part 1's size field has."""
        return 1

    def most_bits(self, rank: int) -> int:
        """Of part 2."""
        return self.length(rank, 0)

    def length(self, rank: int, size: int) -> int:
        """The bits of part 2."""
        return sum(self.group_lengths(rank, size))

    def group_lengths(self, rank: int, size: int) -> list[int]:
        """The bits of groups 0, 1 and 2. A wideband PMI is all in group 0."""
        choices = self._choices(rank)
        beam_bits = width(choices.i11) + width(choices.i12) + width(choices.i13)
        phase_bits = width(choices.i2)
        if self.subbands == 1:
            return [beam_bits + phase_bits, 0, 0]
        return [beam_bits, phase_bits * len(self._even), phase_bits * len(self._odd)]

    def write(self, pmi: TypeIPmi) -> tuple[int, np.ndarray]:
        """Part 1's size field, and part 2."""
        choices = self._choices(pmi.rank)
        numbers = [
            (pmi.i11, width(choices.i11)),
            (pmi.i12, width(choices.i12)),
            (pmi.i13, width(choices.i13)),
        ]
        numbers += [(pmi.i2[subband], width(choices.i2)) for subband in self._even + self._odd]
        return 0, pack(numbers)

    def read(self, rank: int, size: int, reader: Reader) -> TypeIPmi:
        """The inverse of `write`."""
        pmi, _ = self.read_without_group2(rank, size, reader)
        i2 = list(pmi.i2)
        for subband in self._odd:
            i2[subband] = reader.take(self._choices(rank).i2, "i2")
        return pmi._replace(i2=i2)

    def read_without_group2(
        self, rank: int, size: int, reader: Reader
    ) -> tuple[TypeIPmi, dict[str, Any]]:
        """The PMI of groups 0 and 1, and their fields. An odd subband gets the i2 below it."""
        choices = self._choices(rank)
        i11 = reader.take(choices.i11, "i11")
        i12 = reader.take(choices.i12, "i12")
        i13 = reader.take(choices.i13, "i13")
        even_i2 = [reader.take(choices.i2, "i2") for _ in self._even]
        i2 = [even_i2[subband // 2] for subband in range(self.subbands)]
        pmi = TypeIPmi(rank, i11, i12, i13, i2)
        return pmi, self.fields(pmi) | {"i2": even_i2}

    def fields(self, pmi: TypeIPmi) -> dict[str, Any]:
        """The standard's fields by name."""
        fields: dict[str, Any] = {"i11": pmi.i11, "i12": pmi.i12}
        if self._choices(pmi.rank).i13 > 1:
            fields["i13"] = pmi.i13
        return fields | {"i2": pmi.i2}

    def layers(self, pmi: TypeIPmi) -> np.ndarray:
        """The precoder's columns [1 interval, layers, subbands, ports], each of unit norm."""
        by_subband = codewords(self.panel, pmi.rank)[pmi.i11, pmi.i12, pmi.i13, pmi.i2]
        return by_subband.swapaxes(0, 1)[None]

    def search(self, target: np.ndarray) -> list[TypeIPmi]:
        """An exhaustive search for the codeword that holds most of each UE's ideal precoder.

        `target` is [B, 1 interval, layers, S, ports]. A wideband PMI takes any number S.
        """
        _, _, rank, subbands, ports = target.shape
        choices = self._choices(rank)
        columns = codewords(self.panel, rank).reshape(-1, ports).astype(np.complex64).conj().T
        # The span of the layers decides the rate. Their order only settles ties.
        weights = 1 + 0.01 * np.eye(rank, dtype=np.float32)
        users_at_once = max(1, _WORK_ENTRIES // (columns.shape[1] * rank * subbands))

        found = []
        for start in range(0, len(target), users_at_once):
            part = target[start : start + users_at_once]
            products = part.reshape(-1, ports).astype(np.complex64) @ columns
            powers = (products.real**2 + products.imag**2).reshape(len(part), rank, -1, rank)
            gains = (powers @ weights[..., None]).sum(1)
            gains = gains.reshape(len(part), subbands, -1, choices.i2)  # [B, S, beams, i2]
            if self.subbands == 1:
                gains = gains.sum(1, keepdims=True)
            for own in gains:
                best_beam = own.max(2).sum(0).argmax()
                i11, i12, i13 = map(int, np.unravel_index(best_beam, choices[:3]))
                i2 = own[:, best_beam].argmax(1).tolist()
                found.append(TypeIPmi(rank, i11, i12, i13, i2))
        return found

    def _choices(self, rank: int) -> _Choices:
        return _Choices(*codewords(self.panel, rank).shape[:4])
