"""What can be said of a user's file. Imports no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

Order = Literal["ascending", "fft"]
Contents = Literal["channels", "precoders", "directions"]


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """Files of channels"""

    variable: str | None = None
    """The array to use in a channel file that holds several, or the link in a file of paths."""
    axes: str | None = None
    """Its axes in order, from batch, slot, receive, antenna (or beam, or row, column,
    polarisation), subcarrier (or tap, path, block, subband), and complex; joined by commas."""
    holds: Contents | None = None
    """What its values are: channels H, precoders w for y = Hw (eigenvectors of H^H H), or
    directions (their conjugates). By default, vectors per subband are directions."""
    port_order: str | None = None
    """How its ports run over --array, the slowest first, as in column,row,polarisation where the
    polarisations alternate. The standard's is polarisation,column,row; by default it is found."""
    port_delays: str | None = None
    """Delays to take off its ports, such as cyclic shifts or cables: auto, or one per port in
    samples, as in --port-delays=0,-14.6,-7.3."""
    subcarrier_order: Order = "ascending"
    """Order of its subcarriers; fft has DC first."""
    shape: str | None = None
    """A shape to give a flat array before its axes are named, as in --shape=-1,2,32,32."""
    tones: str | None = None
    """Each stored subcarrier's number, where some are left out, as in --tones=-28:-1,1:28."""
    null_subcarriers: str | None = None
    """Stored subcarriers that carry nothing, such as 0:5,128, beside those that are found."""
    link: Literal["downlink", "uplink"] | None = None
    """For a file of paths: whether the array transmits or receives."""
    as_stored: bool = False
    """Draw no conclusions from the values: no nulls, no other orders, no offset."""


@dataclass(frozen=True, kw_only=True)
class MeasurementOptions:
    """The file of measurements"""

    noise_var: float | None = None
    """Noise variance of one pilot, in place of the file's."""
    num_taps: int | None = None
    """L, in place of the file's."""
    pilots: Path | None = None
    """Take subcarriers, pilots and num_subcarriers from this file."""
    variable: str | None = None
    """The name of y in the file."""
    axes: str | None = None
    """The axes of y in order, joined by commas: batch, receive, slot, pilot, complex."""
    pilot_axes: str | None = None
    """The axes of the symbols: slot, pilot, antenna, complex."""
    port_delays: str | None = None
    """Each port's own delay in samples, such as a cyclic shift: --port-delays=0,-14.6,-7.3."""
    one_based: bool = False
    """Subcarriers count from one, as in MATLAB."""
    subcarrier_order: Order = "ascending"
    """Order of the subcarrier indices and of the output; fft has DC first."""
