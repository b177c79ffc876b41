"""What can be said of a band, an array and a channel model. Imports no torch."""

from dataclasses import dataclass

NUM_SUBCARRIERS = 2048
NUM_ANTENNAS = 32
NUM_TAPS = 64
BLOCK = 12  # subcarriers in a resource block


@dataclass(frozen=True, kw_only=True)
class BandOptions:
    """The band and the array"""

    array: str | None = None
    """The base station's panel as rows x columns x polarisations, such as 2x8x2; else a line."""
    num_subcarriers: int | None = None
    """N: 2048, or the file's."""
    subcarrier_spacing: float = 15e3
    """In Hz, for channels given as paths."""
    num_taps: int | None = None
    """L: 64, or fewer for a narrow band, or a file's own taps up to N/8."""


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """Channel models"""

    num_antennas: int | None = None
    """M: 32, or the array's, or the file's."""
    user_antennas: int = 1
    """Antennas of a user; in a file they are consecutive channels, or the axis receive."""
    user_polarisations: int = 1
    """3GPP channels: with 2, a user's antennas are cross-polarised pairs."""
    slot_seconds: float = 0.5e-3
    """Slot length."""
    activity: float = 0.1
    """Paper's channel: the probability that a tap is active."""
    death_probability: float = 0.16
    """Paper's channel: the probability that an active tap is off one slot later."""
    doppler_hz: float = 10.0
    """Paper's channel: the Doppler frequency."""
    rho: float | None = None
    """Paper's channel: the correlation from slot to slot, in place of the Doppler's."""
    carrier_hz: float = 2.1e9
    """3GPP channels: the carrier frequency."""
    delay_spread: float = 100e-9
    """CDL and TDL channels: the delay spread in seconds."""
    speed: float = 3.3
    """3GPP channels: the users' speed in m/s."""
    array_spacing: tuple[float, float] = (0.5, 0.5)
    """3GPP channels: the distance between rows and between columns, in wavelengths."""
