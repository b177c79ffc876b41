"""How a band is cut into the subbands that a report describes."""

from dataclasses import dataclass

import numpy as np

from torchcsi.checks import require, require_range

# The largest bandwidth part in resource blocks, and its two subband sizes (TS 38.214, 5.2.1.4).
_SIZES = ((23, ()), (72, (4, 8)), (144, (8, 16)), (275, (16, 32)))


@dataclass(frozen=True)
class BandwidthPart:
    """`blocks` resource blocks from number `first_block` of the carrier's grid on.

    It is cut at every multiple of `subband_size` blocks on that grid, so its first and last
    subbands may be short. With two precoders a subband, each half has its own.
    """

    blocks: int
    subband_size: int
    first_block: int = 0
    precoders_a_subband: int = 1

    def __post_init__(self) -> None:
        require_range("first_block", self.first_block, 0)
        require(self.precoders_a_subband in (1, 2), "a subband has 1 or 2 precoders")
        sizes = next((sizes for most, sizes in _SIZES if self.blocks <= most), ())
        require(
            sizes,
            f"the standard has subbands for 24 to 275 resource blocks, not {self.blocks}; "
            "--subbands cuts any band into equal parts",
        )
        require(
            self.subband_size in sizes,
            f"the standard cuts {self.blocks} resource blocks into subbands of "
            f"{' or '.join(map(str, sizes))}, not {self.subband_size}",
        )

    @property
    def precoder_widths(self) -> tuple[int, ...]:
        """The resource blocks of each precoder, from the lowest frequency."""
        return self._widths(self.subband_size // self.precoders_a_subband)

    @property
    def cqi_widths(self) -> tuple[int, ...]:
        """The same for each subband."""
        return self._widths(self.subband_size)

    def _widths(self, size: int) -> tuple[int, ...]:
        subband = (self.first_block + np.arange(self.blocks)) // size
        return tuple(np.bincount(subband - subband[0]).tolist())


Subbands = int | BandwidthPart
"""A number of subbands that are as equal as the band allows, or the standard's."""


def count_subbands(subbands: Subbands) -> int:
    """N3, the number of precoders."""
    return len(subbands.precoder_widths) if isinstance(subbands, BandwidthPart) else subbands


def subband_widths(subbands: Subbands, size: int, of_cqi: bool = False) -> list[int]:
    """How many of a band's `size` values each precoder has, or each CQI."""
    if not isinstance(subbands, BandwidthPart):
        require_range("subbands", subbands, 1, size)
        return [len(part) for part in np.array_split(range(size), subbands)]
    require(
        size % subbands.blocks == 0,
        f"{size} subcarriers do not divide into {subbands.blocks} resource blocks",
    )
    widths = subbands.cqi_widths if of_cqi else subbands.precoder_widths
    return [width * size // subbands.blocks for width in widths]
