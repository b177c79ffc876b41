"""The options that give a report its form. Imports no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class ReportOptions:
    """The report"""

    subbands: int | None = None
    """Equal parts of the band in use: 13, or those of a file of directions."""
    subband_size: int | None = None
    """The standard's subbands in place of equal ones, of so many PRBs each."""
    first_prb: int = 0
    """With --subband-size: the number of the band's first PRB on the carrier's common grid."""
    precoders_per_subband: int = 1
    """With --subband-size: the standard's R, 1 or 2."""
    rank: str | None = None
    """The allowed ranks: 1 to 4, several as 1,2, or auto. Reports then have an RI and a CQI."""
    subband_cqi: bool = False
    """With --rank: a CQI for each subband too."""
    window: int = 2
    """Port selection with two delays: the standard's N, 2 or 4."""


@dataclass(frozen=True, kw_only=True)
class UciOptions(ReportOptions):
    """The report"""

    wideband_pmi: bool = False
    """Type I with one precoder for all the subbands, which may still have their own CQIs."""
    pucch: bool = False
    """Type I with a wideband PMI and CQI in one part, as on PUCCH."""
    cqi_table: Literal[1, 2] = 2
    """The CQI table: 1 goes up to 64QAM, and 2 up to 256QAM."""
    weights: Path | None = None
    """A file of weights for a trained codec, in place of the shipped ones."""
