"""The panels that the codebooks know, and their oversampled DFT beams."""

import numpy as np

from torchcsi.channels.array import AntennaArray

# (N1 columns, N2 rows) of TS 38.214, table 5.2.2.2.1-2.
PANELS = (
    *((2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2), (8, 1)),
    *((4, 3), (6, 2), (12, 1), (4, 4), (8, 2), (16, 1)),
)
LARGE_PANELS = ((8, 3), (6, 4), (16, 2), (8, 4), (16, 4), (8, 8))
"""Release 19's, of 48, 64 and 128 ports."""


def codebook_panel(array: AntennaArray, least_ports: int = 2) -> AntennaArray:
    """The dual-polarised panel whose first ports are those of `array`; any others stay unused.

    The two halves of an array with one polarisation stand for two.
    """
    if array.num_ports < least_ports:
        return AntennaArray(1, least_ports // 2, 2)
    if array.polarisations == 2:
        return array
    if array.columns == 1:
        return AntennaArray(1, -(-array.rows // 2), 2)
    return AntennaArray(array.rows, -(-array.columns // 2), 2)


def oversampling(panel: AntennaArray) -> tuple[int, int]:
    """O1 and O2."""
    across = 4 if panel.columns > 1 else 1
    up = 4 if panel.rows > 1 else 1
    return across, up


def fine_beams(columns: int, rows: int, factors: tuple[int, int]) -> np.ndarray:
    """The oversampled DFT beams [O1·N1, O2·N2, N1·N2 elements], of unit norm.

    Beam (m1, m2) has the entries exp(j2π·(m1·column/(O1·N1) + m2·row/(O2·N2))).
    """
    across = factors[0] * columns
    up = factors[1] * rows
    m1, m2, column, row = np.ix_(range(across), range(up), range(columns), range(rows))
    beams = np.exp(2j * np.pi * (m1 * column / across + m2 * row / up))
    return beams.reshape(across, up, -1) / (columns * rows) ** 0.5


def by_rotation(values: np.ndarray, panel: AntennaArray) -> np.ndarray:
    """[O1·N1, O2·N2, ·] as [rotations, N1·N2 beams, ·]; a rotation's beams are orthogonal.

    Rotation O2·q1 + q2 and beam N1·n2 + n1 have m1 = O1·n1 + q1 and m2 = O2·n2 + q2.
    """
    across, up = oversampling(panel)
    parted = values.reshape(panel.columns, across, panel.rows, up, -1)
    return parted.transpose(1, 3, 2, 0, 4).reshape(across * up, panel.columns * panel.rows, -1)
