"""A first guess at which array of a file holds channels, and at its axes.

Each kind of axis shows in how alike neighbouring entries are. Subcarriers are smooth, and their
phase turns the same way everywhere. Ports are more alike in their own order than shuffled. Slots
repeat the levels of the slot before.
"""

import re
from dataclasses import dataclass

import numpy as np

from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.variables import Variable
from torchcsi.io.user_files.layout import reshaped


@dataclass(frozen=True)
class GuessThresholds:
    """Set by hand on 3GPP, ray-traced and measured channels; none is fitted.

    Attributes:
        most_entries: looked at along each axis.
        repeating: the correlation of levels from which an axis is taken for the slots.
        smooth: the correlation of neighbours from which an axis may be the subcarriers.
        ordered: by how much an array's neighbours are more alike than its shuffled ports.
        few_ports: up to which the longer of two axes need not be the array.
        uneven: the `_unevenness` of the powers along an axis from which they are levelled first.
    """

    most_entries: int = 256
    repeating: float = 0.8
    smooth: float = 0.5
    ordered: float = 0.15
    few_ports: int = 4
    uneven: float = 100.0
    fewest_subcarriers: int = 16
    most_subbands: int = 37


THRESHOLDS = GuessThresholds()


@dataclass(frozen=True)
class AxesGuess:
    """A variable and its likeliest axes, with a `rival` if others fit nearly as well."""

    variable: str
    axes: str
    rival: str | None = None


def guess_layout(file: ArrayFile, name: str | None, shape: str | None = None) -> AxesGuess | None:
    """For the array `name` or the largest one, if that is complex, after giving it `shape`."""
    variables = [x.as_complex or x for x in file.variables.values() if name in (None, x.name)]
    variables = [x for x in variables if x.dtype.kind == "c" and x.size >= 16]
    if not variables:
        return None
    variable = max(variables, key=lambda x: x.size)
    if shape is not None:
        variable = reshaped(variable, shape)
    values = _corner(variable).squeeze()
    sizes = [size for size in variable.shape if size > 1]
    readings = _as_headed(variable) or _as_directions(values, sizes)
    if not readings:
        in_angles = re.search("beam|ang(le|ular|_|$)", variable.name.lower())
        readings = _as_channels(values, sizes, "beam" if in_angles else "antenna")
    return AxesGuess(variable.name, *(",".join(names) for names in readings[:2]))


def _as_headed(variable: Variable) -> list[list[str]]:
    """The axes of a table whose header names its band, and all other axes but the ports."""
    if not variable.labels:
        return []
    pairs = zip(variable.labels, variable.shape, strict=True)
    names = [labels.axis or "antenna" for labels, size in pairs if size > 1]
    has_band = len({"subcarrier", "subband", "block", "tap"} & set(names)) == 1
    return [names] if has_band and len(set(names)) == len(names) else []


def _as_directions(values: np.ndarray, sizes: list[int]) -> list[list[str]]:
    """The axes of vectors of unit norm, one per subband."""
    ripple = abs(values) - abs(values).mean()
    if ripple.std() <= 0.1 * abs(values).mean():
        return []  # a single plane wave has one norm along every axis
    for ports in range(len(sizes)):
        norms = np.linalg.norm(values, axis=ports)
        short = [
            x for x, size in enumerate(sizes) if x != ports and size <= THRESHOLDS.most_subbands
        ]
        if short and np.ptp(norms) < 1e-3 * norms.max():
            names = ["batch"] * len(sizes)
            names[ports] = "antenna"
            names[max(short, key=lambda axis: _likeness(ripple, axis))] = "subband"
            return [names]
    return []


def _as_channels(values: np.ndarray, sizes: list[int], port_name: str) -> list[list[str]]:
    """All readings that fit, the likeliest first."""
    bands = _band_axes(values, sizes)
    readings = []
    for band in bands or [int(np.argmax(sizes))]:
        levelled = _levelled(values, but=band)
        names = ["batch"] * len(sizes)
        names[band] = "subcarrier" if bands else "tap"
        slots = _slot_axis(levelled, band)
        if slots is not None:
            names[slots] = "slot"
        port_axes = _port_axes(levelled, sizes, band, slots)
        for ports in port_axes:
            readings.append([*names[:ports], port_name, *names[ports + 1 :]])
        if not port_axes:
            readings.append(names)
    return readings


def _levelled(values: np.ndarray, but: int | None = None) -> np.ndarray:
    """With equal power along each axis that is uneven, so that no strong user decides alone."""
    if values.ndim < 3:
        return values  # ports and a band leave no axis for users
    for _ in range(values.ndim):
        powers = {}
        for axis in set(range(values.ndim)) - {but}:
            others = tuple(x for x in range(values.ndim) if x != axis)
            powers[axis] = (abs(values) ** 2).mean(others, keepdims=True)
        ratios = {axis: _unevenness(power) for axis, power in powers.items() if power.any()}
        if not ratios or max(ratios.values()) < THRESHOLDS.uneven:
            break
        power = powers[max(ratios, key=ratios.__getitem__)]
        values = values / np.sqrt(np.where(power > 0, power, 1))
    return values


def _unevenness(power: np.ndarray) -> float:
    """The peak over the lower quartile. A few weak entries, such as a dead port, do no harm."""
    return float(power.max() / np.quantile(power[power > 0], 0.25, method="lower"))


def _band_axes(values: np.ndarray, sizes: list[int]) -> list[int]:
    """The axes that may be the subcarriers, the likeliest first."""
    levelled = _levelled(values)
    long_axes = [x for x, size in enumerate(sizes) if size >= THRESHOLDS.fewest_subcarriers]
    # Levelling an axis makes the tails of taps smooth, and not levelling it the strongest users.
    along = {axis: _levelled(values, but=axis) for axis in long_axes}
    smooth = [
        axis
        for axis in long_axes
        if min(_likeness(along[axis], axis), _likeness(levelled, axis)) > THRESHOLDS.smooth
    ]
    # All paths are late, so the phase turns the same way in every line of a band. Along an array
    # it turns either way, and along the slots of a user who stands still not at all.
    coherence = {axis: _likeness(along[axis], axis, coherent=True) for axis in smooth}
    turning = [axis for axis in smooth if coherence[axis] > THRESHOLDS.smooth]
    moving = [x for x in turning if _likeness(along[x], x, True, lag=sizes[x] // 2) < 0.95]
    candidates = moving or turning
    needed = max((coherence[axis] for axis in candidates), default=0) - THRESHOLDS.ordered
    best = [axis for axis in candidates if coherence[axis] > needed]
    choices = sorted(best or smooth, key=lambda axis: -sizes[axis])
    if len(choices) > 1 and choices[0] == 0 and len(sizes) > 2:  # slots tend to come first
        return [*choices[1:], 0]
    return [axis for axis in choices if sizes[axis] > sizes[choices[0]] / 2]


def _slot_axis(values: np.ndarray, band: int) -> int | None:
    others = [axis for axis in range(values.ndim) if axis != band]
    if len(others) < 2:
        return None
    first = others[0]
    if _repeats(values, first, band):
        ordered = [axis for axis in others if _orderliness(values, axis) > THRESHOLDS.ordered]
        if len(others) > 2 or ordered != [first]:  # else it is the only possible array
            return first
    if len(others) == 2:
        return None
    coherence = {axis: _likeness(values, axis, coherent=True) for axis in others[1:]}
    slowest = max(coherence, key=coherence.__getitem__)
    return slowest if coherence[slowest] > 0.9 else None


def _port_axes(values: np.ndarray, sizes: list[int], band: int, slots: int | None) -> list[int]:
    """The axes that may be the array's, the likeliest first."""
    others = [axis for axis in range(len(sizes)) if axis not in (band, slots)]
    if slots is not None and others and max(sizes[x] for x in others) <= THRESHOLDS.few_ports:
        # A Wi-Fi card's receive chains each have their own phase and gain in every packet.
        return [max(others, key=lambda axis: _rigidity(values, slots, axis, band))]
    if ordered := [axis for axis in others if _orderliness(values, axis) > THRESHOLDS.ordered]:
        return [max(ordered, key=lambda axis: sizes[axis])]
    # The first axis is most often the users'.
    return sorted(others, key=lambda axis: (axis == 0, -sizes[axis]))


def _orderliness(values: np.ndarray, axis: int) -> float:
    """How much more alike the entries along `axis` are as they stand than shuffled."""
    size = values.shape[axis]
    random = np.random.default_rng(0)
    shuffled = [_likeness(values.take(random.permutation(size), axis), axis) for _ in range(3)]
    # Neighbours in a panel's row lie a column's length apart.
    lags = [1, *(lag for lag in (2, 4) if 4 * lag <= size)]
    return max(_likeness(values, axis, lag=lag) for lag in lags) - float(np.mean(shuffled))


def _repeats(values: np.ndarray, axis: int, band: int) -> bool:
    """Whether the levels, or their ripple over the band, stay alike along `axis`."""
    level = abs(values)
    ripple = level / np.maximum(level.mean(band, keepdims=True), 1e-300) - 1
    if ripple.std() > 1e-3 and _likeness(ripple, axis) > THRESHOLDS.repeating:
        return True
    return _likeness(level - level.mean(), axis) > THRESHOLDS.repeating


def _rigidity(values: np.ndarray, slots: int, ports: int, band: int) -> float:
    """From -1 to 1: how alike neighbouring `ports` change from one slot to the next."""
    lines = np.moveaxis(values, (slots, ports, band), (0, 1, -1))
    change = lines[1:] * lines[:-1].conj()
    difference = (change[:, 1:] * change[:, :-1].conj()).sum(-1)
    return float(np.cos(np.angle(difference)).mean())


def _corner(variable: Variable) -> np.ndarray:
    """The first entries along each axis, with a peak of one."""
    per_axis = round(2 ** (24 / len(variable.shape)))
    limit = min(THRESHOLDS.most_entries, max(4, per_axis))
    values = variable.read((slice(limit),) * len(variable.shape), finite=False)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return values / (abs(values).max() or 1)


def _likeness(values: np.ndarray, axis: int, coherent: bool = False, lag: int = 1) -> float:
    """The correlation of entries `lag` apart; each line has its own phase unless `coherent`."""
    lines = np.moveaxis(values, axis, -1)
    lag = min(lag, lines.shape[-1] // 2)
    overlaps = (lines[..., lag:] * lines[..., :-lag].conj()).sum(-1)
    overlap = abs(overlaps.sum()) if coherent else abs(overlaps).sum()
    return float(overlap / ((abs(lines[..., lag:]) ** 2).sum() or 1))
