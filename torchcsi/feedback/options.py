"""What can be said of a report's form. Imports no torch."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ReportOptions:
    """The report"""

    subbands: int | None = None
    """Equal parts of the band in use: 13, or those of a file of directions."""
    subband_size: int | None = None
    """The standard's subbands in place of equal ones: so many resource blocks each."""
    first_block: int = 0
    """With --subband-size: the band's first resource block on the carrier's grid."""
    precoders_a_subband: int = 1
    """With --subband-size: R, 1 or 2."""
    rank: str | None = None
    """Send the standard's two parts, with a rank and a CQI: 1 to 4, several as 1,2, or auto."""
    subband_cqi: bool = False
    """With --rank: a CQI for each subband too."""
    window: int = 2
    """Port selection with two delays: N, 2 or 4."""
