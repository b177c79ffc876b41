"""Paths in other forms than Sionna's, turned into its gains `a` and delays `tau`."""

import re
from typing import NamedTuple

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require, require_memory
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.variables import Variable
from torchcsi.io.user_files.layout import Layout, parse_axes

# Names in lower case, without underscores, a leading "path" or a plural's s.
_NAMES = {
    "gain": "gain|coeff(icient)?|coef",
    "delay": "delay|tau|toa",
    "power": "power(db[mw]?)?",
    "phase": "phase",
    "azimuth": "aod(az(imuth)?)?|dodphi|phit|az(imuth)?",
    "elevation": "aodel(evation)?|zod|eod|dodtheta|thetat|el(evation)?|zenith",
}
_MATLAB_AXES = "slot,path,antenna,batch"  # its last axis is the receive antennas


class Paths(NamedTuple):
    """As Sionna lays them out, and what was assumed."""

    a: Variable
    tau: Variable
    notes: list[str]


def _find(file: ArrayFile, role: str) -> Variable | None:
    for name, variable in file.variables.items():
        word = re.sub("^path|_|s$", "", name.rpartition("/")[2].lower())
        if re.fullmatch(_NAMES[role], word):
            return variable
    return None


def lists_angles(file: ArrayFile) -> bool:
    """Whether its paths have angles in place of ports, so that they need an array."""
    return all(_find(file, role) for role in ("delay", "azimuth")) and "a" not in file


def holds_paths(file: ArrayFile, variable: str | None, axes: str | None) -> bool:
    """Whether the file, with these flags, is to be read as paths."""
    if axes is not None:
        return "path" in axes.lower()
    gains = "a" in file or _find(file, "gain") or lists_angles(file)
    return variable is None and bool(gains and _find(file, "delay"))


def read_paths(
    file: ArrayFile, variable: str | None, axes: str | None, array: AntennaArray | None
) -> Paths:
    """Of a file that `holds_paths`."""
    if axes is None and "a" in file and "tau" in file:
        return Paths(file["a"], file["tau"], [])
    found = _find(file, "delay")
    require(found, f"{file.path} holds {file.contents}, but paths need an array named delays")
    assert found is not None
    delays, notes = found.read(finite=False).astype(float), []
    if np.nanmax(abs(delays)) > 1:
        delays, notes = delays * 1e-9, ["The delays were read as nanoseconds"]
    if axes is None and lists_angles(file):
        gains, assumed = _from_angles(file, array, delays.shape)
    else:
        gains, assumed = _from_ports(file, variable, axes)
    count, paths = len(gains), gains.shape[2]
    require(
        delays.size in (paths, count * paths),
        f"{found} must have a delay for each of the {paths} paths, or of each channel's",
    )
    delays = np.broadcast_to(delays.reshape(-1, paths), (count, paths))
    absent = ~np.isfinite(delays)[:, None, :, None] | ~np.isfinite(gains)
    a, tau = np.where(absent, 0, gains)[:, None, None, None], np.nan_to_num(delays)[:, None, None]
    held = [Variable(file.path, found.name, x.shape, x.dtype, x.__getitem__) for x in (a, tau)]
    return Paths(held[0], held[1], [assumed, *notes])


def _from_ports(file: ArrayFile, name: str | None, axes: str | None) -> tuple[np.ndarray, str]:
    """Gains [channels, ports, paths, slots] that the file has for each port."""
    variable = (name is None and _find(file, "gain")) or file.main_variable(name)
    allowed = ("batch", "receive", "slot", "antenna", "path")
    names = parse_axes(axes or _MATLAB_AXES, allowed, "--axes")
    if axes is None:  # MATLAB drops trailing axes of length one
        names = names[: len(variable.shape)]
    require_memory(f"the gains {variable}", 16 * variable.size)
    layout = Layout(variable, names, [("batch", "receive"), "antenna", "path", "slot"], "--axes")
    return layout.read(
        finite=False
    ).numpy(), f"Read {variable.name!r} as paths, with --axes {','.join(names)}"


def _from_angles(
    file: ArrayFile, array: AntennaArray | None, shape: tuple[int, ...]
) -> tuple[np.ndarray, str]:
    """Gains [channels, ports, paths, 1] of plane waves that leave isotropic elements."""
    require(array, f"{file.path} lists paths by their angles; name the panel, as in --array 2x8x1")
    assert array is not None

    def read(role: str) -> np.ndarray | None:
        if (variable := _find(file, role)) is None:
            return None
        require(variable.shape == shape, f"{variable} must have the delays' shape {list(shape)}")
        values = variable.read(finite=False)
        return values.reshape(-1, 1, shape[-1] if shape[-1] > 1 else values.size)

    azimuth, elevation, gain = read("azimuth"), read("elevation"), read("gain")
    assert azimuth is not None
    in_degrees = max(np.nanmax(abs(x)) for x in (azimuth, elevation) if x is not None) > 2 * np.pi
    unit, assumed = np.pi / 180 if in_degrees else 1.0, ["degrees" if in_degrees else "radians"]
    if gain is None:
        power, phase = read("power"), read("phase")
        require(
            power is not None and phase is not None,
            f"{file.path} needs each path's power and phase, or its complex gain",
        )
        assert power is not None and phase is not None
        in_db = np.nanmin(power) < 0
        assumed.append("power in dB" if in_db else "linear power")
        turn = np.radians(phase) if np.nanmax(abs(phase)) > 2 * np.pi else phase
        gain = np.sqrt(10 ** (power / 10) if in_db else power) * np.exp(1j * turn)
    zenith = np.full_like(azimuth, np.pi / 2) if elevation is None else elevation * unit
    from_zenith = np.nanmedian(zenith) > np.pi / 4
    zenith = zenith if from_zenith else np.pi / 2 - zenith
    assumed.append(f"elevation from the {'zenith' if from_zenith else 'horizon'}")
    column, row = np.divmod(
        np.arange(array.num_ports)[:, None] % (array.rows * array.columns), array.rows
    )
    across = array.column_spacing * column * np.sin(zenith) * np.sin(azimuth * unit)
    require_memory("the paths' gains", 16 * gain.size * array.num_ports)
    gains = gain * np.exp(2j * np.pi * (across + array.row_spacing * row * np.cos(zenith)))
    if array.polarisations > 1:
        assumed.append("both polarisations alike")
    note = (
        f"Built {array} in the y-z plane from paths: {', '.join(assumed)}, azimuth from the x axis"
    )
    return gains[..., None], note
