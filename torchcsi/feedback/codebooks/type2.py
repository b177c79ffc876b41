"""The enhanced Type II family as the standard fixes it: a PMI's sizes, and its precoder.

The family is Release 16's codebook, Release 17's port selection and Release 18's Doppler codebook
(TS 38.214, 5.2.2.2.5, 5.2.2.2.7 and 5.2.2.2.10). On each polarisation, a layer in subband t and
interval n is a sum over L beams i, Mv delays f and Q Doppler shifts τ:

    Σ beam_i · p1 · p2[τ, f, i] · exp(j2π·(c[τ, f, i]/16 + t·delay_f/N3 + n·shift_τ/N4))

`type2_format.py` has the PMI's bits, and `type2_search.py` the encoder.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.feedback.codebooks.beams import by_rotation, fine_beams, oversampling
from torchcsi.feedback.codebooks.combinations import COMBINATIONS, Combination

FREE_DELAYS = 19  # up to so many subbands, the delays need not lie in a window
STRONGEST_K1 = 15  # the amplitude indices of a layer's strongest coefficient, which are not sent
STRONGEST_K2 = 7
PHASES = 16

_CANCELLED = 1e-9  # the norm below which a column is only rounding errors


class TypeIIPmi(NamedTuple):
    """What a report of v layers says of the precoder.

    Attributes:
        rotation: O2·q1 + q2, which of the sets of orthogonal beams is used.
        beams: [L], ascending; for port selection, the ports of one polarisation.
        window_start: M_initial, zero or negative.
        delays: [v, Mv], ascending from zero.
        shifts: [v, Q], the Doppler shifts, of which the first is zero.
        strongest: [v], each layer's strongest coefficient as a flat place in its [Q, Mv, 2L].
        k1: [v, 2 polarisations], the coarse amplitudes.
        bitmap: [v, Q, Mv, 2L], true where a coefficient is not zero.
        k2: [v, Q, Mv, 2L], the fine amplitudes.
        c: [v, Q, Mv, 2L], the phases.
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

    @property
    def rank(self) -> int:
        return len(self.delays)


class Factors(NamedTuple):
    """Three matrices whose product is a PMI's layers, before each column is scaled.

    Attributes:
        ramps: [v, N4·N3, Q·Mv], the phases of each shift and delay in each interval and subband.
        coefficients: [v, Q·Mv, 2L].
        beams: [2L, ports].
    """

    ramps: np.ndarray
    coefficients: np.ndarray
    beams: np.ndarray


def amplitudes(k1: np.ndarray, k2: np.ndarray) -> np.ndarray:
    """p1·p2, where p1 falls by 1.5 dB per step of k1, and p2 by 3 dB per step of k2."""
    return np.exp2((k1 - STRONGEST_K1) / 4 + (k2 - STRONGEST_K2) / 2)


@dataclass(frozen=True)
class TypeII:
    """One combination of a `family` on a panel.

    Attributes:
        family: "etype2", "doppler" or "port-selection".
        subbands: N3, the precoders over the band.
        precoders_per_subband: R.
        intervals: N4.
        port_window: N, within which port selection's second delay lies.
    """

    family: str
    combination: int
    panel: AntennaArray
    subbands: int
    precoders_per_subband: int = 1
    intervals: int = 1
    port_window: int = 2

    @property
    def parameters(self) -> Combination:
        return COMBINATIONS[self.family][self.combination]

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
        if self.selects_ports:
            return int(self.parameters.beams * self.panel.num_ports / 2)
        return int(self.parameters.beams)

    @property
    def num_shifts(self) -> int:
        """Q."""
        return min(self.intervals, 2)

    def num_delays(self, rank: int) -> int:
        """Mv = ⌈p·N3/R⌉, or port selection's M."""
        delays = self.parameters.low_rank_delays if rank <= 2 else self.parameters.high_rank_delays
        if self.selects_ports:
            return int(delays)
        return ceil(delays * self.subbands / self.precoders_per_subband)

    @cached_property
    def most_per_layer(self) -> int:
        """K0 = ⌈β·2L·M1·Q⌉ coefficients. All layers together have at most twice as many."""
        share = self.parameters.coefficients
        return ceil(share * 2 * self.num_beams * self.num_delays(1) * self.num_shifts)

    def window(self, rank: int) -> int:
        """How many consecutive delays the chosen ones lie in."""
        if self.selects_ports:
            return self.port_window
        return 2 * self.num_delays(rank) if self.subbands > FREE_DELAYS else self.subbands

    def shape(self, rank: int) -> tuple[int, int, int, int]:
        """Of the bitmap: [v, Q, Mv, 2L]."""
        return rank, self.num_shifts, self.num_delays(rank), 2 * self.num_beams

    def factors(self, pmi: TypeIIPmi) -> Factors:
        """The terms of the sum in this module's docstring."""
        intervals = np.arange(self.intervals) / self.intervals
        by_shift = intervals[:, None] * pmi.shifts[:, None]  # [v, N4, Q]
        by_delay = np.arange(self.subbands)[:, None] * pmi.delays[:, None] / self.subbands
        turns = by_shift[:, :, None, :, None] + by_delay[:, None, :, None]  # [v, N4, N3, Q, Mv]
        ramps = np.exp(2j * np.pi * turns).reshape(pmi.rank, self.intervals * self.subbands, -1)

        k1_per_beam = pmi.k1.repeat(self.num_beams, 1)[:, None, None]
        magnitudes = amplitudes(k1_per_beam, pmi.k2)
        coefficients = pmi.bitmap * magnitudes * np.exp(2j * np.pi * pmi.c / PHASES)
        coefficients = coefficients.reshape(pmi.rank, ramps.shape[2], -1)

        # Both polarisations use the same beams, so the matrix is block diagonal.
        chosen = self.beams[pmi.rotation, pmi.beams]
        beams = np.zeros((2, self.num_beams, 2, chosen.shape[1]), complex)
        beams[0, :, 0] = chosen
        beams[1, :, 1] = chosen
        return Factors(ramps, coefficients, beams.reshape(2 * self.num_beams, -1))

    def layers(self, pmi: TypeIIPmi) -> np.ndarray:
        """The precoder's columns [N4, v, N3, ports], of unit norm, or zero where they cancel."""
        ramps, coefficients, beams = self.factors(pmi)
        layers = ramps @ coefficients @ beams
        norms = np.linalg.norm(layers, axis=2, keepdims=True)
        layers /= np.where(norms > _CANCELLED, norms, np.inf)
        return layers.reshape(pmi.rank, self.intervals, self.subbands, -1).swapaxes(0, 1)
