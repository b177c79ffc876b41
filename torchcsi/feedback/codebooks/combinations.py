"""The parameter combinations of the enhanced Type II family (TS 38.214, 5.2.2.2.5, .7 and .10)."""

from typing import NamedTuple


class Combination(NamedTuple):
    """One value of the standard's paramCombination.

    Attributes:
        beams: L, the beams per polarisation. For port selection α, the share of the ports kept.
        low_rank_delays: p at ranks 1 and 2, the delays per subband. For port selection M, the
            number of delays.
        high_rank_delays: the same at ranks 3 and 4.
        coefficients: β, the share of the coefficients that a layer may send.
    """

    beams: float
    low_rank_delays: float
    high_rank_delays: float
    coefficients: float


COMBINATIONS = {
    "etype2": {
        1: Combination(2, 1 / 4, 1 / 8, 1 / 4),
        2: Combination(2, 1 / 4, 1 / 8, 1 / 2),
        3: Combination(4, 1 / 4, 1 / 8, 1 / 4),
        4: Combination(4, 1 / 4, 1 / 8, 1 / 2),
        5: Combination(4, 1 / 4, 1 / 4, 3 / 4),
        6: Combination(4, 1 / 2, 1 / 4, 1 / 2),
        7: Combination(6, 1 / 4, 0, 1 / 2),
        8: Combination(6, 1 / 4, 0, 3 / 4),
    },
    "doppler": {
        1: Combination(2, 1 / 8, 1 / 16, 1 / 4),
        2: Combination(2, 1 / 4, 1 / 8, 1 / 2),
        3: Combination(4, 1 / 4, 1 / 8, 1 / 4),
        4: Combination(4, 1 / 4, 1 / 4, 1 / 4),
        5: Combination(4, 1 / 4, 1 / 4, 1 / 2),
        6: Combination(4, 1 / 4, 1 / 4, 3 / 4),
        7: Combination(4, 1 / 2, 1 / 4, 1 / 2),
        8: Combination(6, 1 / 4, 0, 1 / 2),
        9: Combination(6, 1 / 4, 0, 3 / 4),
    },
    "port-selection": {
        1: Combination(3 / 4, 1, 1, 1 / 2),
        2: Combination(1, 1, 1, 1 / 2),
        3: Combination(1, 1, 1, 3 / 4),
        4: Combination(1, 1, 1, 1),
        5: Combination(1 / 2, 2, 2, 1 / 2),
        6: Combination(3 / 4, 2, 2, 1 / 2),
        7: Combination(1, 2, 2, 1 / 2),
        8: Combination(1, 2, 2, 3 / 4),
    },
}
