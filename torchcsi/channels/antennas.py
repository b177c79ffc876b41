"""The antennas at both ends of a link, and what they do to a ray (TR 38.901, 7.1 and 7.3)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require, require_range

SPEED_OF_LIGHT = 299_792_458.0

# The gNB's element, from TR 38.901 Table 7.3-1.
_PEAK_GAIN_DB = 8.0
_BEAMWIDTH = math.radians(65)
_MOST_ATTENUATION_DB = 30.0


@dataclass(frozen=True, eq=False)
class LocalRays:
    """Rays as an antenna sees them. All tensors have the rays' shape.

    Attributes:
        ahead: the component of the ray's unit vector along the antenna's boresight.
        across: that along its rows.
        up: that along its columns, which is the cosine of the local zenith angle.
        rotation: the angle ψ by which its polarisation is turned (equation 7.1-15).
    """

    ahead: Tensor
    across: Tensor
    up: Tensor
    rotation: Tensor

    @classmethod
    def of(cls, directions: Tensor, orientation: Tensor) -> "LocalRays":
        """From (zenith, azimuth) [..., 2] and (bearing, downtilt, slant) [..., 3], in radians."""
        bearing, downtilt, slant = orientation.unbind(-1)
        zenith = directions[..., 0].contiguous()
        azimuth = directions[..., 1] - bearing
        sin_zenith = zenith.sin()
        cos_zenith = zenith.cos()
        sin_azimuth = azimuth.sin()
        cos_azimuth = azimuth.cos()

        # Undo the bearing, then the downtilt, then the slant.
        x = sin_zenith * cos_azimuth
        y = sin_zenith * sin_azimuth
        ahead = downtilt.cos() * x - downtilt.sin() * cos_zenith
        z = downtilt.sin() * x + downtilt.cos() * cos_zenith
        across = slant.cos() * y + slant.sin() * z
        up = slant.cos() * z - slant.sin() * y

        # ψ is the angle of cosine + j·sine (equation 7.1-15).
        lean = downtilt.sin() * slant.cos()
        cosine = (slant.sin() * sin_azimuth - lean * cos_azimuth) * cos_zenith
        cosine = cosine + downtilt.cos() * slant.cos() * sin_zenith
        sine = slant.sin() * cos_azimuth + lean * sin_azimuth
        return cls(ahead, across, up, torch.atan2(sine, cosine))


@dataclass(frozen=True, kw_only=True)
class Antennas:
    """A gNB's panel of sector elements and a UE's line of omnidirectional ones.

    At either end one polarisation is vertical, and two are slanted by -45° and 45°.

    Attributes:
        carrier_hz: the carrier frequency.
        array: the gNB's ports. Its spacings are those between elements.
        subarray_rows: the elements of a column that each port drives.
        tilt: the zenith angle, in degrees, at which those elements add in phase.
        ue_antennas: R, with all of the first polarisation before those of the second.
        ue_polarisations: 1 or 2.
        ue_spacing: in wavelengths.
    """

    carrier_hz: float
    array: AntennaArray
    subarray_rows: int = 1
    tilt: float = 90.0
    ue_antennas: int = 1
    ue_polarisations: int = 1
    ue_spacing: float = 0.5

    def __post_init__(self) -> None:
        require_range("subarray_rows", self.subarray_rows, 1, 64)
        require_range("tilt, a zenith angle in degrees,", self.tilt, 0, 180)
        require(
            self.ue_polarisations in (1, 2) and self.ue_antennas % self.ue_polarisations == 0,
            "user_polarisations is 1, or 2 with an even number of user_antennas",
        )

    @property
    def wavelength(self) -> float:
        """In metres."""
        return SPEED_OF_LIGHT / self.carrier_hz

    def at_carrier_ratio(self, ratio: float) -> "Antennas":
        """The same hardware at `ratio` times the carrier frequency."""
        array = replace(
            self.array,
            row_spacing=ratio * self.array.row_spacing,
            column_spacing=ratio * self.array.column_spacing,
        )
        return replace(
            self,
            carrier_hz=ratio * self.carrier_hz,
            array=array,
            ue_spacing=ratio * self.ue_spacing,
        )

    def port_amplitude(self, rays: LocalRays) -> Tensor:
        """The gain in amplitude of one port: the element's pattern times the subarray's.

        For K elements at heights z_k in wavelengths, the subarray's factor is
        Σ_k exp(j2π·z_k·(cos zenith - cos tilt))/√K, which is real about its centre.
        """
        elevation = rays.up.clamp(-1, 1).asin()
        azimuth = torch.atan2(rays.across, rays.ahead)
        attenuation_db = 12 * (elevation.square() + azimuth.square()) / _BEAMWIDTH**2
        gain_db = _PEAK_GAIN_DB - attenuation_db.clamp(max=_MOST_ATTENUATION_DB)
        element = (gain_db * (math.log(10) / 20)).exp()
        if self.subarray_rows == 1:
            return element
        heights = _centred(self.subarray_rows, self.array.row_spacing, rays.up)
        off_beam = 2 * math.pi * (rays.up - math.cos(math.radians(self.tilt)))
        subarray = sum((height * off_beam).cos() for height in heights)
        return element * subarray / math.sqrt(self.subarray_rows)

    def port_steering(self, rays: LocalRays) -> Tensor:
        """Each ray's phase at the ports of one polarisation, [..., columns·rows]."""
        array = self.array
        row_spacing = self.subarray_rows * array.row_spacing
        columns = _steering(rays.across, array.columns, array.column_spacing)
        rows = _steering(-rays.up, array.rows, row_spacing)  # rows count downwards
        return (columns[..., :, None] * rows[..., None, :]).flatten(-2)

    def ue_steering(self, rays: LocalRays) -> Tensor:
        """Each ray's phase at the UE's antennas of one polarisation, [..., positions]."""
        return _steering(rays.across, self.ue_antennas // self.ue_polarisations, self.ue_spacing)


def polarisation_angles(rays: LocalRays, polarisations: int) -> Tensor:
    """The angle of each polarisation's field from the global θ direction, [polarisation, ...].

    The field's components are its cosine and sine (polarisation model 2 of 7.3.2).
    """
    slants = (0.0,) if polarisations == 1 else (-math.pi / 4, math.pi / 4)
    return torch.stack([rays.rotation + slant for slant in slants])


def _centred(count: int, spacing: float, like: Tensor) -> Tensor:
    """Evenly spaced positions about zero."""
    return (torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2) * spacing


def _steering(cosine: Tensor, count: int, spacing: float) -> Tensor:
    """exp(j2π·position·cosine) along a line of antennas, [..., count]."""
    angle = 2 * math.pi * cosine[..., None] * _centred(count, spacing, cosine)
    return torch.complex(angle.cos(), angle.sin())
