"""How a band is cut into the subbands that a report describes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, whole_number

# By the most PRBs of a bandwidth part, its two subband sizes (TS 38.214, table 5.2.1.4-2).
_SUBBAND_SIZES = {23: (), 72: (4, 8), 144: (8, 16), 275: (16, 32)}
_LAST_PRB = 2473  # a carrier starts at most 2199 PRBs from point A, and has at most 275


@checks_arguments
@dataclass(frozen=True, init=False)
class BandwidthPart:
    """A bandwidth part of `prbs` PRBs, from number `first_prb` of the carrier's common grid on.

    It is cut into subbands at every multiple of `subband_size` PRBs on that grid, so the first and
    the last may be short. With `precoders_per_subband=2`, the standard's R, each half of a subband
    has its own precoder. `blocks`, `first_block` and `precoders_a_subband` are other names for the
    same three settings.
    """

    blocks: int
    subband_size: int
    first_block: int = 0
    precoders_a_subband: int = 1

    def __init__(
        self,
        blocks: int | None = None,
        subband_size: int | None = None,
        first_block: int = 0,
        precoders_a_subband: int = 1,
        *,
        prbs: int | None = None,
        first_prb: int | None = None,
        precoders_per_subband: int | None = None,
    ) -> None:
        per_subband = either_name(precoders_per_subband, precoders_a_subband)
        vars(self).update(
            blocks=whole_number("prbs", either_name(prbs, blocks), 1),
            subband_size=whole_number("subband_size", subband_size, 1),
            first_block=whole_number(
                "first_prb", either_name(first_prb, first_block), 0, _LAST_PRB
            ),
            precoders_a_subband=whole_number("precoders_per_subband", per_subband, 1, 2),
        )
        sizes = next((sizes for most, sizes in _SUBBAND_SIZES.items() if self.prbs <= most), ())
        require(
            sizes,
            f"the standard has subbands for 24 to 275 PRBs, not {self.prbs}; "
            "--subbands cuts any band into equal parts",
        )
        require(
            self.subband_size in sizes,
            f"the standard cuts {self.prbs} PRBs into subbands of "
            f"{' or '.join(map(str, sizes))}, not {self.subband_size}",
        )

    @property
    def prbs(self) -> int:
        """The number of PRBs."""
        return self.blocks

    @property
    def first_prb(self) -> int:
        """The lowest PRB's number on the carrier's common grid."""
        return self.first_block

    @property
    def precoders_per_subband(self) -> int:
        """R."""
        return self.precoders_a_subband

    @property
    def precoder_widths(self) -> tuple[int, ...]:
        """The PRBs of each precoder, from the lowest frequency."""
        return self._widths(self.subband_size // self.precoders_per_subband)

    @property
    def cqi_widths(self) -> tuple[int, ...]:
        """The PRBs of each subband, from the lowest frequency."""
        return self._widths(self.subband_size)

    def _widths(self, size: int) -> tuple[int, ...]:
        subband = (self.first_prb + np.arange(self.prbs)) // size
        return tuple(np.bincount(subband - subband[0]).tolist())


Subbands = int | BandwidthPart
"""A number of subbands that are as equal as the band allows, or the standard's."""


def either_name(natural: Any, other: Any) -> Any:
    """The value of a setting that has two names. The natural one counts if it was given."""
    return other if natural is None else natural


def count_subbands(subbands: Subbands) -> int:
    """N3, the number of precoders."""
    return len(subbands.precoder_widths) if isinstance(subbands, BandwidthPart) else subbands


def subband_widths(subbands: Subbands, size: int, of_cqi: bool = False) -> list[int]:
    """How many of a band's `size` values each precoder has, or each CQI."""
    if not isinstance(subbands, BandwidthPart):
        count = whole_number("subbands", subbands, 1, size)
        return [len(part) for part in np.array_split(range(size), count)]
    require(
        size % subbands.prbs == 0, f"{size} subcarriers do not divide into {subbands.prbs} PRBs"
    )
    widths = subbands.cqi_widths if of_cqi else subbands.precoder_widths
    return [width * size // subbands.prbs for width in widths]
