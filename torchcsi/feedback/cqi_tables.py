"""The standard's CQI tables (TS 38.214, tables 5.2.2.1-2 and 5.2.2.1-3)."""

from typing import NamedTuple

from torchcsi.checks import require


class CqiTable(NamedTuple):
    """What each CQI from 0 to 15 stands for. CQI 0 is "out of range".

    Attributes:
        efficiencies: bits per resource element and layer.
        mcs: the index with the same modulation and code rate in the MCS table of the same number.
            No MCS is as low as CQI 1, so the lowest stands in for it.
    """

    efficiencies: tuple[float, ...]
    mcs: tuple[int, ...]


CQI_TABLES = {
    1: CqiTable(  # up to 64QAM
        efficiencies=(
            *(0.0, 0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766),
            *(1.9141, 2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547),
        ),
        mcs=(0, 0, 0, 2, 4, 6, 8, 11, 13, 15, 18, 20, 22, 24, 26, 28),
    ),
    2: CqiTable(  # up to 256QAM
        efficiencies=(
            *(0.0, 0.1523, 0.3770, 0.8770, 1.4766, 1.9141, 2.4063, 2.7305),
            *(3.3223, 3.9023, 4.5234, 5.1152, 5.5547, 6.2266, 6.9141, 7.4063),
        ),
        mcs=(0, 0, 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27),
    ),
}


def require_cqi_table(number: int) -> None:
    """Refuse a table that torchcsi does not have."""
    require(number in (1, 2), f"cqi_table is 1 (64QAM) or 2 (256QAM), not {number!r}")
