"""The input of `torchcsi recover`: fed-back pilots, and the pilots that were sent."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchcsi.checks import require, require_range
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.variables import Variable
from torchcsi.io.user_files.layout import ArrayLayout, parse_axes, with_columns_paired
from torchcsi.io.user_files.options import MeasurementOptions
from torchcsi.io.user_files.port_delays import parse_port_delays, port_ramps
from torchcsi.sensing.pilots import Pilots

_Y_AXES = ["batch", "slot", "pilot"]
_SYMBOL_AXES = ["slot", "pilot", "antenna"]
_UPLINK_AXES = ["batch", "slot", "antenna", "subcarrier"]


@dataclass(frozen=True)
class StoredSoundings:
    """The uplink of the same users.

    Attributes:
        values: [channel, slot, port, tone], read in pieces.
        subcarriers: [tone].
        carrier_ratio: the uplink's carrier frequency over the downlink's.
    """

    values: ArrayLayout
    subcarriers: Tensor
    carrier_ratio: float


class MeasurementFile:
    """A measurement file with its layout settled.

    Attributes:
        y: [channel, slot, pilot], read in pieces.
        user_antennas: the length of the axis "receive"; so many consecutive channels are a user's.
        leading: the lengths of y's axes before the pilots, as the output must have them.
        pilots: one pattern, or one for each slot. Their symbols include the `port_ramps`.
        port_ramps: [M, N], what the ports' own delays multiply the channel by; or None.
        num_taps: L.
        noise_var: of one pilot, if it is known.
        uplink: the users' soundings, if the file has any.
        notes: how it was read, where that was not spelled out.
    """

    def __init__(self, path: Path, options: MeasurementOptions) -> None:
        file = ArrayFile(path)
        sent = file if options.pilots is None else ArrayFile(options.pilots)
        holds_only_y = len(file.variables) == 1
        y = file.main_variable(options.variable or (None if holds_only_y else "y"))
        require(
            sent is not file or not holds_only_y,
            f"{file.path} holds only {y}; pass the pilots that were sent with --pilots FILE",
        )
        subcarriers = _stored_subcarriers(sent, options)
        self.y = _y_layout(y, options.axes, subcarriers.shape[1], file.from_matlab)
        self.notes = list(self.y.notes)
        self.user_antennas = self.y.length("receive")
        self.leading = [self.y.length(x) for x in ("batch", "receive", "slot") if x in self.y.axes]
        _, num_slots, num_pilots = self.y.shape

        symbols = _symbols(sent["pilots"], options.pilot_axes, num_pilots)
        require(
            subcarriers.shape[1] == symbols.shape[1] == num_pilots
            and {len(subcarriers), len(symbols)} <= {1, num_slots},
            f"y [B, T, P], subcarriers [T, P] and pilots [T, P, M] do not match: {y}, "
            f"{sent['subcarriers']}, {sent['pilots']}; name other orders with --axes, --pilot-axes",
        )
        size = sent.integer("num_subcarriers")
        subcarriers = self._in_ascending_order(subcarriers, size, options)
        self.pilots = [
            Pilots(subcarriers[slot % len(subcarriers)], symbols[slot % len(symbols)], size)
            for slot in range(max(len(subcarriers), len(symbols)))
        ]
        self.port_ramps = None
        if options.port_delays is not None:
            delays = parse_port_delays(options.port_delays, symbols.shape[2])
            self.port_ramps = port_ramps(delays, size)
            self.pilots = [_delayed(pilots, self.port_ramps) for pilots in self.pilots]

        require(
            options.num_taps is not None or "num_taps" in file,
            f"{file.path} has no variable 'num_taps'; pass --num-taps",
        )
        self.num_taps = file.integer("num_taps") if options.num_taps is None else options.num_taps
        self.subcarrier_order = options.subcarrier_order
        self.noise_var = options.noise_var
        if self.noise_var is None and "noise_var" in file:
            self.noise_var = file.number("noise_var")
        require_range("noise_var", self.noise_var or 0, 0)
        self.uplink = None
        if "uplink" in file:
            self.uplink = _soundings(file, self.y.shape[0], size, options)

    def read_users(self, start: int, stop: int, antennas: int, slots: slice) -> Tensor:
        """The pilots of users `start` to `stop`: [user, receive antenna, slot, pilot]."""
        channels = self.y.read(start * antennas, stop * antennas, slot=slots)
        return channels.unflatten(0, (-1, antennas))

    def _in_ascending_order(self, index: Tensor, size: int, options: MeasurementOptions) -> Tensor:
        """Subcarriers as the user counts them, as indices from 0 at the lowest frequency."""
        lowest = int(index.min())
        highest = int(index.max())
        dc = size // 2
        if -dc <= lowest < 0 and highest < size - dc and not options.one_based:
            self.notes.append(f"Subcarriers are signed: read as index + {dc}, with DC at zero")
            return index + dc
        first = int(options.one_based)
        last = size - 1 + first
        hint = (
            "; if they count from one, pass --one-based" if lowest > 0 and highest == size else ""
        )
        require(
            first <= lowest and highest <= last,
            f"subcarriers run from {lowest} to {highest}, out of the range {first}..{last}{hint}",
        )
        if options.subcarrier_order == "fft":
            return (index - first + dc) % size
        return index - first


def _delayed(pilots: Pilots, ramps: Tensor) -> Pilots:
    """A port's delay acts like a change of its symbols, which leaves a channel without it."""
    factors = ramps.T[pilots.subcarriers].to(pilots.symbols.dtype)
    return Pilots(pilots.subcarriers, pilots.symbols * factors, pilots.num_subcarriers)


def _soundings(
    file: ArrayFile, num_channels: int, size: int, options: MeasurementOptions
) -> StoredSoundings:
    stored = file["uplink"]
    axes = _UPLINK_AXES[-len(stored.shape) :]
    if len(stored.shape) == 3:
        axes = ["batch", "antenna", "subcarrier"]
    values = ArrayLayout(stored, axes, _UPLINK_AXES, "uplink [B, T, M, tones]")
    require(
        values.shape[0] == num_channels, f"{stored} must be [{num_channels} channels, T, M, tones]"
    )
    tones = torch.from_numpy(file.integers("uplink_subcarriers").ravel())
    if options.subcarrier_order == "fft" and tones.min() >= 0:
        tones = (tones - int(options.one_based) + size // 2) % size
    return StoredSoundings(values, tones, file.number("carrier_ratio"))


def _stored_subcarriers(file: ArrayFile, options: MeasurementOptions) -> Tensor:
    """[T or 1, P]; a table follows the slot and pilot order of the symbols."""
    index = file.integers("subcarriers")
    require(index.ndim <= 2, f"subcarriers must be [P] or [T, P], not {list(index.shape)}")
    if index.ndim < 2 or 1 in index.shape:
        return torch.from_numpy(index.reshape(1, -1))
    for text in (options.pilot_axes, options.axes):
        names = parse_axes(text or "", ["batch", "receive", *_SYMBOL_AXES], "--axes")
        if "slot" in names and "pilot" in names:
            if names.index("pilot") < names.index("slot"):
                index = index.T
            break
    return torch.from_numpy(np.ascontiguousarray(index))


def _y_layout(y: Variable, axes: str | None, num_pilots: int, from_matlab: bool) -> ArrayLayout:
    names = parse_axes(axes or "", ["receive", *_Y_AXES], "--axes")
    y = with_columns_paired(y, names)
    is_vector = len(y.shape) == 2 and y.size == num_pilots > 1
    if axes is not None:
        require("pilot" in names, "--axes must name the axis 'pilot'")
    elif is_vector and (from_matlab or y.shape[1] == 1):
        names = ["pilot"]
    else:
        require(
            1 <= len(y.shape) <= 3,
            f"{y} must be [B, T, P], [T, P] or [P]; name other layouts with --axes",
        )
        names = _Y_AXES[-len(y.shape) :]
    return ArrayLayout(y, names, [("batch", "receive"), "slot", "pilot"], "--axes")


def _symbols(pilots: Variable, axes: str | None, num_pilots: int) -> Tensor:
    """[T or 1, P, M]."""
    names = parse_axes(axes or "", _SYMBOL_AXES, "--pilot-axes")
    pilots = with_columns_paired(pilots, names)
    if axes is None and pilots.size == num_pilots > 1 and num_pilots in pilots.shape:
        names = ["pilot"]
    elif axes is None:
        require(
            len(pilots.shape) in (2, 3),
            f"{pilots} must be [P, M] or [T, P, M]; name other layouts with --pilot-axes",
        )
        names = _SYMBOL_AXES[-len(pilots.shape) :]
    return ArrayLayout(pilots, names, _SYMBOL_AXES, "--pilot-axes").read()
