"""A first guess at which array of a file holds channels, and at its axes."""

import re

import numpy as np

from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.variables import Variable

_MOST = 256  # entries looked at along each axis
_SAME = 0.8  # correlation of magnitudes, from which an axis is taken for the slots
_FEW_PORTS = 4  # up to which the longer of two axes need not be the array
_SMOOTH = 0.5  # correlation of neighbours, from which an axis may be the subcarriers


def guess_layout(file: ArrayFile, name: str | None) -> tuple[str, str] | None:
    """The variable and its axes, for the largest table of complex numbers, if any."""
    tables = [x for x in file.variables.values() if x.dtype.kind == "c" and x.size >= 16]
    tables = [x for x in tables if name in (None, x.name)]
    if not tables:
        return None
    variable = max(tables, key=lambda x: x.size)
    long = [axis for axis, size in enumerate(variable.shape) if size > 1]
    values = _corner(variable)
    smooth = {x: _likeness(values, x) for x in long if variable.shape[x] >= 16}
    # A static user's slots are smooth too, but come first.
    choices = [x for x in smooth if smooth[x] > _SMOOTH and (x != long[0] or len(long) < 3)]
    band = max(choices or long, key=lambda x: variable.shape[x])
    names = dict.fromkeys(long, "batch") | {band: "subcarrier" if choices else "tap"}
    rest = [axis for axis in long if axis != band]
    if len(rest) > 1 and _repeats(values, rest[0], band):
        names[rest[0]] = "slot"
    choices = rest[1:] or rest
    if choices:
        ports = max(choices, key=lambda x: variable.shape[x])
        if names[rest[0]] == "slot" and variable.shape[ports] <= _FEW_PORTS:
            # A Wi-Fi card's receive chains each have their own phase and gain in every packet.
            ports = max(choices, key=lambda x: _rigidity(values, rest[0], x, band))
        in_angles = re.search("beam|ang(le|ular|_|$)", variable.name.lower())
        names[ports] = "beam" if in_angles else "antenna"
    return variable.name, ",".join(names[axis] for axis in long)


def _repeats(values: np.ndarray, axis: int, band: int) -> bool:
    """Whether the levels, or their ripple over the band, stay alike along `axis`."""
    level = abs(values)
    ripple = level / np.maximum(level.mean(band, keepdims=True), 1e-300) - 1
    rippled = ripple.std() > 1e-3 and _likeness(ripple, axis) > _SAME
    return rippled or _likeness(level - level.mean(), axis) > _SAME


def _rigidity(values: np.ndarray, slots: int, ports: int, band: int) -> float:
    """From -1 to 1: how alike neighbouring `ports` change from one slot to the next."""
    lines = np.moveaxis(values, (slots, ports, band), (0, 1, -1))
    change = lines[1:] * lines[:-1].conj()
    apart = (change[:, 1:] * change[:, :-1].conj()).sum(-1)
    return float(np.cos(np.angle(apart)).mean())


def _corner(variable: Variable) -> np.ndarray:
    limit = min(_MOST, max(4, round(2 ** (24 / len(variable.shape)))))
    values = np.nan_to_num(variable.read((slice(limit),) * len(variable.shape), finite=False))
    return values / max(abs(values).max(), 1e-300)


def _likeness(values: np.ndarray, axis: int) -> float:
    lines = np.moveaxis(values, axis, -1)
    overlap = abs((lines[..., 1:] * lines[..., :-1].conj()).sum(-1)).sum()
    return float(overlap / max((abs(lines[..., 1:]) ** 2).sum(), 1e-300))
