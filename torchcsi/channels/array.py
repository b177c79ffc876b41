"""The base station's antenna array."""

import re
from dataclasses import dataclass

from torchcsi.arguments import checks_arguments
from torchcsi.checks import MAX_ANTENNAS, InputError, require, require_range


@checks_arguments
@dataclass(frozen=True)
class AntennaArray:
    """A panel of ports, numbered as in Sionna and 3GPP: polarisation·R·C + column·R + row.

    Wherever an array is asked for, text such as "2x8x2" serves too.

    Attributes:
        rows: their number, R.
        columns: their number, C.
        polarisations: 1 or 2.
        row_spacing: from one row to the next, in wavelengths. Only channel models use it.
        column_spacing: the same for columns.
    """

    rows: int
    columns: int
    polarisations: int = 1
    row_spacing: float = 0.5
    column_spacing: float = 0.5

    def __post_init__(self) -> None:
        require_range("the array's rows", self.rows, 1)
        require_range("the array's columns", self.columns, 1)
        require_range("the array's polarisations", self.polarisations, 1, 2)
        require_range("the array's ports", self.num_ports, 1, MAX_ANTENNAS)
        require_range("row_spacing", self.row_spacing, 0.01, 100)
        require_range("column_spacing", self.column_spacing, 0.01, 100)

    def __str__(self) -> str:
        return f"{self.rows}x{self.columns}x{self.polarisations}"

    @property
    def num_ports(self) -> int:
        """M."""
        return self.rows * self.columns * self.polarisations


def as_array(array: AntennaArray | str) -> AntennaArray:
    """The array that "RxCxP" or "RxC" names."""
    if isinstance(array, AntennaArray):
        return array
    sizes = re.split(r"\s*[x×*]\s*", str(array).strip().lower())
    if len(sizes) not in (2, 3) or not all(re.fullmatch("[0-9]{1,6}", size) for size in sizes):
        raise InputError(f"an array is rows x columns x polarisations, as in 2x8x2, not {array!r}")
    return AntennaArray(*map(int, sizes))


def fitting_array(array: AntennaArray | str | None, num_antennas: int) -> AntennaArray:
    """`array`, which must have M ports; a line of M if None."""
    array = AntennaArray(1, num_antennas) if array is None else as_array(array)
    require(
        array.num_ports == num_antennas,
        f"the array {array} has {array.num_ports} ports, but there are {num_antennas} antennas",
    )
    return array
