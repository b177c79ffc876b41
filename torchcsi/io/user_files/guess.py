"""A first guess at which array of a file holds channels, and at its axes."""

import re
from typing import NamedTuple

import numpy as np

from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.variables import Variable

_MOST = 256  # entries looked at along each axis
_SAME = 0.8  # correlation of magnitudes, from which an axis is taken for the slots
_FEW_PORTS = 4  # up to which the longer of two axes need not be the array
_SMOOTH = 0.5  # correlation of neighbours, from which an axis may be the subcarriers
_ORDERED = 0.15  # by how much an array's neighbours are more alike than its shuffled ports
_LEAST_BAND, _MOST_SUBBANDS = 16, 37


class Guess(NamedTuple):
    """A variable and its likeliest axes, with any others that fit nearly as well."""

    variable: str
    axes: str
    rival: str | None = None


def guess_layout(file: ArrayFile, name: str | None) -> Guess | None:
    """For the largest table of complex numbers, if there is one."""
    tables = [x for x in file.variables.values() if x.dtype.kind == "c" and x.size >= 16]
    tables = [x for x in tables if name in (None, x.name)]
    if not tables:
        return None
    variable = max(tables, key=lambda x: x.size)
    values = _corner(variable).squeeze()
    sizes = [size for size in variable.shape if size > 1]
    if names := _as_directions(values, sizes):
        return Guess(variable.name, ",".join(names))
    bands = _bands(values, sizes)
    in_angles = re.search("beam|ang(le|ular|_|$)", variable.name.lower())
    readings = []
    for band in bands or [int(np.argmax(sizes))]:
        names = ["batch"] * len(sizes)
        names[band] = "subcarrier" if bands else "tap"
        if (slots := _slots(values, band)) is not None:
            names[slots] = "slot"
        choices = _ports(values, sizes, band, slots)
        for ports in choices:
            readings.append(
                [*names[:ports], "beam" if in_angles else "antenna", *names[ports + 1 :]]
            )
        if not choices:
            readings.append(names)
    return Guess(variable.name, *(",".join(names) for names in readings[:2]))


def _as_directions(values: np.ndarray, sizes: list[int]) -> list[str] | None:
    """The axes of vectors of unit norm, one a subband."""
    for ports in range(len(sizes)):
        norms, rest = (
            np.linalg.norm(values, axis=ports),
            [x for x in range(len(sizes)) if x != ports],
        )
        short = [x for x in rest if sizes[x] <= _MOST_SUBBANDS]
        if (
            short
            and np.ptp(norms) < 1e-3 * norms.max()
            and abs(values).std() > 0.1 * abs(values).mean()
        ):
            names = ["batch"] * len(sizes)
            level = abs(values) - abs(values).mean()
            names[ports], names[max(short, key=lambda x: _likeness(level, x))] = (
                "antenna",
                "subband",
            )
            return names
    return None


def _bands(values: np.ndarray, sizes: list[int]) -> list[int]:
    """The axes that may be the subcarriers, the likeliest first."""
    smooth = [
        x for x, size in enumerate(sizes) if size >= _LEAST_BAND and _likeness(values, x) > _SMOOTH
    ]
    # All paths are late, so the phase turns the same way in every line of a band. Along an array
    # it turns either way, and along the slots of a user who stands still not at all.
    turning = [x for x in smooth if _likeness(values, x, coherent=True) > _SMOOTH]
    moving = [x for x in turning if _likeness(values, x, True, sizes[x] // 2) < 0.95]
    together = {x: _likeness(values, x, coherent=True) for x in moving or turning}
    best = [x for x in together if together[x] > max(together.values()) - _ORDERED]
    choices = sorted(best or smooth, key=lambda x: -sizes[x])
    if len(choices) > 1 and choices[0] == 0 and len(sizes) > 2:  # slots tend to come first
        return [*choices[1:], 0]
    return [x for x in choices if x == choices[0] or sizes[x] > sizes[choices[0]] / 2]


def _slots(values: np.ndarray, band: int) -> int | None:
    rest = [axis for axis in range(values.ndim) if axis != band]
    if len(rest) < 2:
        return None
    slow = [x for x in rest[1:] if len(rest) > 2 and _likeness(values, x, coherent=True) > 0.9]
    ordered = [x for x in rest if _order(values, x) > _ORDERED]
    if _repeats(values, rest[0], band) and (len(rest) > 2 or ordered != rest[:1]):
        return rest[0]
    return max(slow, key=lambda x: _likeness(values, x, coherent=True), default=None)


def _ports(values: np.ndarray, sizes: list[int], band: int, slots: int | None) -> list[int]:
    """The axes that may be the array's, the likeliest first."""
    rest = [axis for axis in range(len(sizes)) if axis not in (band, slots)]
    if slots is not None and rest and max(sizes[x] for x in rest) <= _FEW_PORTS:
        # A Wi-Fi card's receive chains each have their own phase and gain in every packet.
        return [max(rest, key=lambda x: _rigidity(values, slots, x, band))]
    if ordered := [x for x in rest if _order(values, x) > _ORDERED]:
        return [max(ordered, key=lambda x: sizes[x])]
    later = [x for x in rest if x] or rest
    likeliest = sorted(later, key=lambda x: -sizes[x])
    return [*likeliest, *(x for x in rest if x not in later)]


def _order(values: np.ndarray, axis: int) -> float:
    """How much more alike the entries along `axis` are as they stand than shuffled."""
    size, random = values.shape[axis], np.random.default_rng(0)
    shuffled = [_likeness(values.take(random.permutation(size), axis), axis) for _ in range(3)]
    lags = [lag for lag in (1, 2, 4) if 4 * lag <= size] or [
        1
    ]  # a panel's columns lie further apart
    return max(_likeness(values, axis, lag=lag) for lag in lags) - float(np.mean(shuffled))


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


def _likeness(values: np.ndarray, axis: int, coherent: bool = False, lag: int = 1) -> float:
    """The correlation of entries `lag` apart; each line has its own phase unless `coherent`."""
    lines = np.moveaxis(values, axis, -1)
    lag = min(lag, lines.shape[-1] // 2)
    overlaps = (lines[..., lag:] * lines[..., :-lag].conj()).sum(-1)
    overlap = abs(overlaps.sum()) if coherent else abs(overlaps).sum()
    return float(overlap / max((abs(lines[..., lag:]) ** 2).sum(), 1e-300))
