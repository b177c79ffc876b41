"""The oversampled DFT beams that both codebooks choose from."""

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require

# (N1 columns, N2 rows) of table 5.2.2.2.1-2.
PANELS = (
    *((2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2), (8, 1)),
    *((4, 3), (6, 2), (12, 1), (4, 4), (8, 2), (16, 1)),
)


def rotated_beams(array: AntennaArray) -> np.ndarray:
    """[rotations, N1·N2 beams, N1·N2 elements], orthonormal within a rotation.

    Rotation O2·q1 + q2 and beam N1·n2 + n1 give m1 = O1·n1 + q1 and m2 = O2·n2 + q2.
    """
    columns, rows = array.columns, array.rows
    require(
        array.polarisations == 2 and (columns, rows) in PANELS,
        f"the standard has no codebook for the array {array}; it has "
        + ", ".join(f"{n2}x{n1}x2" for n1, n2 in PANELS),
    )
    fine = 4 if rows > 1 else 1
    q1, q2, n2, n1, column, row = np.ix_(*map(range, (4, fine, rows, columns, columns, rows)))
    turns = (4 * n1 + q1) * column / (4 * columns) + (fine * n2 + q2) * row / (fine * rows)
    size = columns * rows
    return np.exp(2j * np.pi * turns).reshape(-1, size, size) / size**0.5
