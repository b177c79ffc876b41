"""Paths that are listed by their angles, as DeepMIMO and other ray tracers give them.

The gNB's panel lies in the y-z plane and has isotropic elements. A path with the zenith angle θ
and the azimuth φ, counted from the x axis, has on the element at (y, z), in wavelengths, the gain

    √power · exp(j·phase) · exp(j2π·(y·sin θ·sin φ + z·cos θ)).
"""

import numpy as np
import torch

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.io.containers.variables import in_memory
from torchcsi.io.user_files.layout import ArrayLayout, parse_axes
from torchcsi.io.user_files.paths.links import PathLink
from torchcsi.io.user_files.paths.source import PathPiece, delays_in_seconds

_ORDER = ["batch", "slot", "path"]


class AnglePaths:
    """A `PathSource`. DeepMIMO's units are known; those of other files are told from the values.

    Args:
        axes: of each array, from batch, slot and path; by default any batch axes, then path.
        link: with "uplink" the gNB receives, so the angles of arrival are used.

    Attributes:
        has_paths: [user], false where no path reaches the user.
    """

    def __init__(
        self, paths: PathLink, array: AntennaArray, axes: str | None, link: str | None
    ) -> None:
        self._paths = paths
        self._array = array
        self._axes = self._axis_names(axes)
        self._assumed: list[str] = []
        delays, unit_notes = delays_in_seconds(paths.arrays["delay"])
        self._delays = self._arranged(delays)

        # The angles at the gNB are those of departure, whose names have no prefix, or of arrival.
        end = "arrival " if link == "uplink" and "arrival azimuth" in paths.arrays else ""
        azimuth = self._quantity(f"{end}azimuth")
        elevation = np.zeros_like(azimuth)
        has_elevation = f"{end}elevation" in paths.arrays
        if has_elevation:
            elevation = self._quantity(f"{end}elevation")

        largest = max(np.nanmax(abs(angles), initial=0) for angles in (azimuth, elevation))
        in_degrees = paths.is_deepmimo or largest > 2 * np.pi
        self._assumed.append("degrees" if in_degrees else "radians")
        self._azimuth = np.radians(azimuth) if in_degrees else azimuth
        self._gains = self._path_gains()
        elevation = np.radians(elevation) if in_degrees else elevation
        self._zenith = self._from_zenith(elevation) if has_elevation else elevation + np.pi / 2
        if array.polarisations > 1:
            self._assumed.append("both polarisations alike")

        self.shape = (len(self._delays), self._delays.shape[1], array.num_ports)
        self.user_antennas = 1
        self.notes = [
            f"Built {array} in the y-z plane from paths: {', '.join(self._assumed)}, "
            f"{end}azimuth from the x axis",
            *unit_notes,
        ]
        self.has_paths = np.isfinite(self._gains).any((1, 2))
        if unreached := int((~self.has_paths).sum()):
            self.notes.append(
                f"{unreached} of {self.shape[0]} users have no path; they read as zero, and "
                "comparisons skip them"
            )

    def read(self, start: int, stop: int, num_slots: int) -> PathPiece:
        piece = (slice(start, stop), slice(num_slots), None)  # with a new axis for the ports
        array = self._array
        element = np.arange(array.num_ports)[:, None] % (array.rows * array.columns)
        y = array.column_spacing * (element // array.rows)
        z = array.row_spacing * (element % array.rows)
        zenith = self._zenith[piece].astype(np.float64)
        wavelengths = y * np.sin(zenith) * np.sin(self._azimuth[piece]) + z * np.cos(zenith)
        gains = torch.from_numpy(self._gains[piece] * np.exp(2j * np.pi * wavelengths))
        delays = torch.from_numpy(self._delays[piece])
        # Files mark an absent path by NaN, or by a delay of -1.
        present = gains.isfinite() & delays.isfinite() & (delays != -1)
        return PathPiece(gains.where(present, 0), delays.nan_to_num(0, 0, 0))

    def _axis_names(self, axes: str | None) -> list[str]:
        if axes is not None:
            return parse_axes(axes, _ORDER, "--axes")
        shape = self._paths.arrays["delay"].shape
        if len(shape) > 1 and shape[-1] == 1 and not self._paths.is_deepmimo:
            return ["batch"] * (len(shape) - 2) + ["path", "batch"]  # MATLAB's column of paths
        return ["batch"] * (len(shape) - 1) + ["path"]

    def _arranged(self, values: np.ndarray) -> np.ndarray:
        """[user, slot, path]."""
        delay = self._paths.arrays["delay"]
        stored = in_memory(delay.path, delay.name, values)
        arranged = ArrayLayout(stored, self._axes, _ORDER, "--axes").read(finite=False).numpy()
        return arranged if np.iscomplexobj(values) else arranged.real.copy()

    def _quantity(self, name: str) -> np.ndarray:
        delay = self._paths.arrays["delay"]
        require(
            name in self._paths.arrays,
            f"{delay.path} needs each path's power and phase, or its complex gain",
        )
        variable = self._paths.arrays[name]
        require(
            variable.shape == delay.shape,
            f"{variable} must have the delays' shape {list(delay.shape)}",
        )
        return self._arranged(variable.read(finite=False))

    def _path_gains(self) -> np.ndarray:
        if "gain" in self._paths.arrays:
            return self._quantity("gain")
        power = self._quantity("power").astype(np.float64)
        phase = self._quantity("phase")
        named_db = "db" in self._paths.arrays["power"].name.rpartition("/")[2].lower()
        in_db = self._paths.is_deepmimo or named_db or np.nanmin(power, initial=0) < 0
        self._assumed.append("power in dB" if in_db else "linear power")
        if self._paths.is_deepmimo or np.nanmax(abs(phase), initial=0) > 2 * np.pi:
            phase = np.radians(phase)
        amplitude = 10 ** (power / 20) if in_db else np.sqrt(power)
        return amplitude * np.exp(1j * phase)

    def _from_zenith(self, elevation: np.ndarray) -> np.ndarray:
        """The zenith angles, whether the file counts `elevation` from the zenith or the horizon.

        Most paths run nearly level, so the median is near 90° in the first case, and else near 0°.
        """
        listed = elevation[np.isfinite(elevation)]
        from_zenith = self._paths.is_deepmimo or (len(listed) and np.median(listed) > np.pi / 4)
        self._assumed.append(f"elevation from the {'zenith' if from_zenith else 'horizon'}")
        return elevation if from_zenith else np.pi / 2 - elevation
