"""The input of `torchcsi recover`: fed-back pilots, and the pilots that were sent."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsi.checks import require, require_range
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.variables import Variable
from torchcsi.io.user_files.layout import Layout, parse_axes
from torchcsi.io.user_files.options import MeasurementOptions
from torchcsi.sensing.pilots import Pilots

_Y_AXES = ["batch", "slot", "pilot"]
_SYMBOL_AXES = ["slot", "pilot", "antenna"]


class Uplink(NamedTuple):
    """Soundings [B, T, M, tones], read in pieces, on `subcarriers` [tones]."""

    values: Layout
    subcarriers: Tensor
    carrier_ratio: float


class MeasurementFile:
    """A measurement file with its layout settled.

    Attributes:
        y: [B, T, P], read in pieces.
        user_antennas: the length of the axis "receive"; so many consecutive rows are a user's.
        leading: the axes of y before the pilots, as the output must have them.
        pilots: one pattern, or one for each slot.
        num_taps: L.
        noise_var: of one pilot, if it is known.
        uplink: the users' soundings, if the file has any.
        notes: how it was read, where that was not spelled out.
    """

    def __init__(self, path: Path, options: MeasurementOptions) -> None:
        file = ArrayFile(path)
        sent = file if options.pilots is None else ArrayFile(options.pilots)
        alone = len(file.variables) == 1
        y = file.main_variable(options.variable or (None if alone else "y"))
        require(
            sent is not file or not alone,
            f"{file.path} holds only {y}; pass the pilots that were sent with --pilots FILE",
        )
        index = _subcarriers(sent, options)
        self.y = _y_layout(y, options.axes, index.shape[-1], file.from_matlab)
        self.user_antennas = self.y.length("receive")
        self.leading = [self.y.length(x) for x in ("batch", "receive", "slot") if x in self.y.axes]
        symbols = _symbols(sent["pilots"], options.pilot_axes, self.y.shape[2])
        require(
            index.shape[1] == symbols.shape[1] == self.y.shape[2]
            and {len(index), len(symbols)} <= {1, self.y.shape[1]},
            f"y [B, T, P], subcarriers [T, P] and pilots [T, P, M] do not match: {y}, "
            f"{sent['subcarriers']}, {sent['pilots']}; name other orders with --axes, --pilot-axes",
        )
        size = sent.integer("num_subcarriers")
        last = size - 1 + options.one_based
        low, high = int(index.min()), int(index.max())
        self.notes = []
        signed = -(size // 2) <= low < 0 and high < size - size // 2 and not options.one_based
        if signed:
            self.notes.append(
                f"Subcarriers are signed: read as index + {size // 2}, with DC at zero"
            )
            index, low, high = index + size // 2, low + size // 2, high + size // 2
        hint = "; if they count from one, pass --one-based" if low > 0 and high == size else ""
        require(
            options.one_based <= low and high <= last,
            f"subcarriers run from {low} to {high}, "
            f"out of the range {int(options.one_based)}..{last}{hint}",
        )
        index = index - int(options.one_based)
        if options.subcarrier_order == "fft" and not signed:
            index = (index + size // 2) % size
        self.pilots = [
            Pilots(index[t % len(index)], symbols[t % len(symbols)], size)
            for t in range(max(len(index), len(symbols)))
        ]
        require(
            options.num_taps is not None or "num_taps" in file,
            f"{file.path} has no variable 'num_taps'; pass --num-taps",
        )
        self.num_taps = file.integer("num_taps") if options.num_taps is None else options.num_taps
        self.noise_var, self.subcarrier_order = options.noise_var, options.subcarrier_order
        if self.noise_var is None and "noise_var" in file:
            self.noise_var = file.number("noise_var")
        require_range("noise_var", self.noise_var or 0, 0)
        self.uplink = _uplink(file, self.y.shape[0], options) if "uplink" in file else None


def _uplink(file: ArrayFile, channels: int, options: MeasurementOptions) -> Uplink:
    stored, tones = file["uplink"], torch.from_numpy(file.integers("uplink_subcarriers").ravel())
    axes = ["batch", "slot", "antenna", "subcarrier"]
    values = Layout(
        stored,
        axes[-len(stored.shape) :] if len(stored.shape) != 3 else ["batch", *axes[2:]],
        axes,
        "uplink [B, T, M, tones]",
    )
    require(values.shape[0] == channels, f"{stored} must be [{channels} channels, T, M, tones]")
    if options.subcarrier_order == "fft" and tones.min() >= 0:
        size = file.integer("num_subcarriers")
        tones = (tones - int(options.one_based) + size // 2) % size
    return Uplink(values, tones, file.number("carrier_ratio"))


def _subcarriers(file: ArrayFile, options: MeasurementOptions) -> Tensor:
    """[T or 1, P]; a table follows the slot and pilot order of the symbols."""
    index = file.integers("subcarriers")
    require(index.ndim <= 2, f"subcarriers must be [P] or [T, P], not {list(index.shape)}")
    if index.ndim < 2 or 1 in index.shape:
        return torch.from_numpy(index.reshape(1, -1))
    for text in (options.pilot_axes, options.axes):
        names = parse_axes(text or "", ["batch", "receive", *_SYMBOL_AXES], "--axes")
        if "slot" in names and "pilot" in names:
            index = index.T if names.index("pilot") < names.index("slot") else index
            break
    return torch.from_numpy(np.ascontiguousarray(index))


def _y_layout(y: Variable, axes: str | None, count: int, from_matlab: bool) -> Layout:
    if axes is not None:
        names = parse_axes(axes, ["receive", *_Y_AXES], "--axes")
        require("pilot" in names, "--axes must name the axis 'pilot'")
    elif len(y.shape) == 2 and y.size == count > 1 and (from_matlab or y.shape[1] == 1):
        names = ["pilot"]
    else:
        require(
            1 <= len(y.shape) <= 3,
            f"{y} must be [B, T, P], [T, P] or [P]; name other layouts with --axes",
        )
        names = _Y_AXES[-len(y.shape) :]
    return Layout(y, names, [("batch", "receive"), "slot", "pilot"], "--axes")


def _symbols(pilots: Variable, axes: str | None, count: int) -> Tensor:
    """[T or 1, P, M]."""
    if axes is not None:
        names = parse_axes(axes, _SYMBOL_AXES, "--pilot-axes")
    elif pilots.size == count > 1 and count in pilots.shape:
        names = ["pilot"]
    else:
        require(
            len(pilots.shape) in (2, 3),
            f"{pilots} must be [P, M] or [T, P, M]; name other layouts with --pilot-axes",
        )
        names = _SYMBOL_AXES[-len(pilots.shape) :]
    return Layout(pilots, names, _SYMBOL_AXES, "--pilot-axes").read()
