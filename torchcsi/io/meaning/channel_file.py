"""Channels from a user's file."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.multipath import multipath_response, sionna_paths, taps_to_response
from torchcsi.channels.options import NUM_SUBCARRIERS
from torchcsi.channels.source import Channels, unit_power
from torchcsi.checks import require, require_memory, require_range, require_sizes
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.meaning.layout import Layout, parse_axes

AXES = ("batch", "slot", "antenna", "subcarrier", "tap")
_PANEL_AXES = ("polarisation", "column", "row")  # in the order of the ports


class ChannelFile:
    """Channels in a file, read in pieces as frequency responses in ascending order.

    Args:
        path: .npy, .npz, .mat, HDF5 or torch. Sionna's `a` and `tau` need no `axes`.
        variable: the array to use, where there are several.
        axes: its axes in order, from batch, slot, antenna, subcarrier or tap, and complex.
            A panel may have row, column and polarisation in place of antenna.
        subcarrier_order: "ascending" frequency, or "fft" with DC first.
        num_subcarriers: N for a file of taps or paths; 2048 if None.
        subcarrier_spacing: in Hz, for a file of paths.

    Attributes:
        shape: (channels, slots, M antennas, N subcarriers).
        stored_taps: the length of the axis "tap", if there is one.
        array: the panel, if the axes name one.
    """

    power = 1.0

    def __init__(
        self,
        path: str | Path,
        *,
        variable: str | None = None,
        axes: str | None = None,
        subcarrier_order: Literal["ascending", "fft"] = "ascending",
        num_subcarriers: int | None = None,
        subcarrier_spacing: float = 15e3,
    ) -> None:
        require(subcarrier_order in ("ascending", "fft"), "subcarrier_order is ascending or fft")
        file = ArrayFile(path)
        self._arguments = {
            "variable": variable,
            "axes": axes,
            "subcarrier_order": subcarrier_order,
            "num_subcarriers": num_subcarriers,
            "subcarrier_spacing": subcarrier_spacing,
        }
        self.array: AntennaArray | None = None
        self.path, self.stored_taps, self._shift = file.path, None, False
        self._stored: Layout | _Paths
        if variable is None and axes is None and "a" in file and "tau" in file:
            size = NUM_SUBCARRIERS if num_subcarriers is None else num_subcarriers
            self._stored = _Paths(file, size, subcarrier_spacing)
        else:
            self._stored, self.array = _layout(file, variable, axes)
            size = self._stored.shape[3]
            if "tap" in self._stored.axes:
                self.stored_taps = size
                size = max(size, NUM_SUBCARRIERS) if num_subcarriers is None else num_subcarriers
                require_range("num_subcarriers", size, self.stored_taps)
            else:
                self._shift = subcarrier_order == "fft"
                require(
                    num_subcarriers in (None, size),
                    f"{path} has {size} subcarriers, not {num_subcarriers}",
                )
        self.shape = (*self._stored.shape[:3], size)
        require_sizes(size, self.shape[2], 1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the file anew."""
        return partial(ChannelFile, **self._arguments), (self.path,)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        """The number of channels."""
        return self.shape[0]

    def read(self, start: int = 0, stop: int | None = None, num_slots: int | None = None) -> Tensor:
        """Channels `start` to `stop` at their stored gain: [channels, slots, M, N]."""
        stop = self.size if stop is None else min(stop, self.size)
        slots = self.shape[1] if num_slots is None else num_slots
        require(0 <= start < stop, f"{self.path} has no channels {start} to {stop}")
        require_range(f"the number of slots read from {self.path}", slots, 1, self.shape[1])
        entries = (stop - start) * slots * self.shape[2] * self.shape[3]
        require_memory(f"{stop - start} channels of {self.path}", 8 * entries)
        values = self._stored.read(start, stop, slot=slice(slots))
        if self.stored_taps is not None:
            return taps_to_response(values, self.shape[3])
        return torch.fft.fftshift(values, -1) if self._shift else values

    def sample(self, limit: int) -> Tensor:
        """Up to `limit` slots [n, M, N] of evenly spaced channels, and no more than 256 MiB."""
        limit = max(1, min(limit, 2**25 // (self.shape[2] * self.shape[3])))
        rows = range(0, self.size, -(-self.size // limit))
        slots = min(self.shape[1], max(1, limit // len(rows)))
        return torch.cat([self.read(row, row + 1, slots)[0] for row in rows])

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        """`count` channels from number `first` on, wrapping round, each at unit mean power."""
        return ChannelRange(self, 0, self.size).draw(first, count, num_slots, generator)


@dataclass(frozen=True)
class ChannelRange:
    """`size` channels of a file, from number `start` on, as a source of their own."""

    file: ChannelFile
    start: int
    size: int

    power = 1.0

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        parts = []
        while count > 0:
            offset = first % self.size
            run = min(count, self.size - offset)
            parts.append(self.file.read(self.start + offset, self.start + offset + run, num_slots))
            first, count = first + run, count - run
        return unit_power(torch.cat(parts))


def _layout(
    file: ArrayFile, variable: str | None, axes: str | None
) -> tuple[Layout, AntennaArray | None]:
    array = file.main_variable(variable)
    require(
        axes,
        f"{file.path} holds {file.contents}; name the axes of {array.name!r} in order with --axes, "
        f"from {', '.join(AXES)} and complex (for example --axes slot,antenna,subcarrier)",
    )
    names = parse_axes((axes or "").replace("polariz", "polaris"), AXES + _PANEL_AXES, "--axes")
    domain = [name for name in names if name in ("subcarrier", "tap")]
    require(len(domain) == 1, "--axes must name either subcarrier or tap")
    if not set(names) & set(_PANEL_AXES):
        return Layout(array, names, ["batch", "slot", "antenna", *domain], "--axes"), None
    require("antenna" not in names, "--axes names either antenna, or row, column and polarisation")
    layout = Layout(array, names, ["batch", "slot", _PANEL_AXES, *domain], "--axes")
    return layout, AntennaArray(*(layout.length(name) for name in reversed(_PANEL_AXES)))


class _Paths:
    """Sionna's gains and delays."""

    def __init__(self, file: ArrayFile, num_subcarriers: int, spacing: float) -> None:
        self.a, self.tau, self.spacing = file["a"], file["tau"], spacing
        a, tau = self.a.shape, self.tau.shape
        require(
            len(a) == 7 and tau in ((*a[:2], a[3], a[5]), a[:6]) and self.tau.dtype.kind != "c",
            f"{file.path} holds {file.contents}, but Sionna's a is [batch, rx, rx antennas, tx, "
            "tx antennas, paths, slots] and its tau [batch, rx, tx, paths]",
        )
        require_range("subcarrier_spacing", spacing, 1e-9)
        self.links = a[1] * a[2] * a[3]
        self.shape = (a[0] * self.links, a[6], a[4], num_subcarriers)

    def read(self, start: int, stop: int, slot: slice) -> Tensor:
        rows = slice(start // self.links, -(-stop // self.links))
        a = self.a.read((rows, *[slice(None)] * 5, slot))
        a = a.astype(np.result_type(a.dtype, np.complex64))
        tau = self.tau.read((rows,)).astype(np.float64)
        gains, delays = sionna_paths(torch.from_numpy(a), torch.from_numpy(tau))
        # Sionna marks an absent path by a zero gain, and a delay of -1 or 1 second.
        absent = (delays == -1) | (gains == 0).all(1)
        require(
            (absent | (delays.abs() * self.spacing < 1)).all(),
            f"'tau' in {self.a.path} has delays longer than one OFDM symbol; it must be in seconds",
        )
        wanted = slice(start % self.links, start % self.links + stop - start)
        return multipath_response(gains[wanted], delays[wanted], self.shape[3], self.spacing)
