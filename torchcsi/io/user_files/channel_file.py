"""Channels from a user's file."""

import contextlib
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array, fitting_array
from torchcsi.channels.options import NUM_SUBCARRIERS
from torchcsi.channels.source import Channels, StoredSource, unit_power
from torchcsi.checks import InputError, require, require_memory, require_range, require_sizes
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files.array_reading import DOMAINS, ArrayReading
from torchcsi.io.user_files.layout import Layout, parse_axes, reshaped
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.path_lists import holds_paths, read_paths
from torchcsi.io.user_files.paths_file import PathsFile
from torchcsi.io.user_files.ports import STANDARD_ORDER, likeliest_order, port_places
from torchcsi.options import pick

AXES = ("batch", "slot", "receive", "antenna", "beam", "subcarrier", "tap", "block", "subband")
_PANEL_AXES = ("polarisation", "column", "row")  # in the order of the ports
_LEADING = (("batch", "receive"), "slot")


class ChannelFile:
    """Channels in a file, read in pieces as frequency responses in ascending order.

    Where the values leave one reading, it is taken and recorded in `notes`.

    Args:
        path: .npy, .npz, .mat, HDF5, torch, CSV or text, or a folder with one of them a sample.
            Paths need no `axes`: Sionna's `a` and `tau`, MATLAB's path gains, or lists of angles.
        variable: the array to use, where there are several.
        axes: its axes in order, from batch, slot, receive, antenna, subcarrier or tap, and
            complex. In place of antenna there may be beam (a DFT of it), or row, column and
            polarisation. In place of subcarrier there may be path, block (one value a resource
            block), or subband (one direction each, with any layer in place of receive).
        subcarrier_order: "ascending" frequency, or "fft" with DC first.
        num_subcarriers: N for a file of taps or paths; 2048 if None.
        subcarrier_spacing: in Hz, for a file of paths.
        shape: a shape such as "-1,2,32,32" to give the array before its axes are named.
        tones: each stored subcarrier's number, such as "-28:-1,1:28", where some are left out.
        null_subcarriers: stored subcarriers that carry nothing, such as "0:5,128"; or "".
        link: for paths, whether the array transmits ("downlink") or receives ("uplink").
        as_stored: draw no conclusions from the values.
        array: the panel, for lists of angles and for the order of the ports.
        port_order: how the ports run over the panel, the slowest axis first, such as
            "column,row,polarisation". They are read in the standard's order.

    Attributes:
        shape: (channels, slots, M antennas, N subcarriers).
        user_antennas: the length of the axis "receive"; so many consecutive channels are a user's.
        stored_taps: the length of the axis "tap", if there is one.
        array: the panel, if the axes name one.
        nulls: [N], true where a subcarrier carries nothing and reads as zero; or None.
        port_order: as it was given or found.
        holds: "subcarriers", "blocks" or "directions".
        report_notes: doubts that bear only on reports by subband.
        notes: a line for each conclusion and each doubt.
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
        shape: str | None = None,
        tones: str | None = None,
        null_subcarriers: str | None = None,
        link: Literal["downlink", "uplink"] | None = None,
        as_stored: bool = False,
        array: AntennaArray | str | None = None,
        port_order: str | None = None,
    ) -> None:
        self._arguments = {key: x for key, x in locals().items() if key not in ("self", "path")}
        require(subcarrier_order in ("ascending", "fft"), "subcarrier_order is ascending or fft")
        require(link in (None, "downlink", "uplink"), "link is downlink or uplink")
        file = ArrayFile(path)
        self.path, self.user_antennas, self.port_order = file.path, 1, STANDARD_ORDER
        self.array: AntennaArray | None = None
        self._ports: Tensor | None = None
        self._stored: ArrayReading | PathsFile
        if holds_paths(file, variable, axes):
            size = NUM_SUBCARRIERS if num_subcarriers is None else num_subcarriers
            paths = read_paths(file, variable, axes, None if array is None else as_array(array))
            self._stored = PathsFile(file, paths, size, subcarrier_spacing, link)
        else:
            layout, self.array = _layout(file, variable, axes, shape)
            self.user_antennas, options = (
                layout.length("receive"),
                pick(FileOptions, self._arguments),
            )
            self._stored = ArrayReading(file, layout, options, num_subcarriers)
        stored = self._stored
        self.shape, self.holds, self.nulls = stored.shape, stored.holds, stored.nulls
        self.stored_taps, self.notes = stored.stored_taps, stored.notes
        self.report_notes = stored.report_notes
        require_sizes(self.shape[3], self.shape[2], 1)
        self._settle_ports(array, port_order, not as_stored)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the file anew."""
        return partial(ChannelFile, **self._arguments), (self.path,)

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
        response = self._stored.read(start, stop, slice(slots))
        if self._ports is not None:
            response = response[:, :, self._ports]
        if not response.isfinite().all():
            channel, *_, subcarrier = (~response.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f"{self.path} holds NaN or infinity, first in channel {start + channel} on "
                f"subcarrier {subcarrier}; --null-subcarriers leaves subcarriers out"
            )
        return response

    def _settle_ports(
        self, array: AntennaArray | str | None, order: str | None, guess: bool
    ) -> None:
        if self.array is not None and isinstance(self._stored, ArrayReading):
            require(order is None, "the axes already give the order of the ports")
            named = [name for name in self._stored.layout.axes if name in _PANEL_AXES]
            if not port_places(",".join(named), self.array).diff().eq(1).all():
                self.port_order = ",".join(named)
            return
        require(array is not None or order is None, "--port-order needs --array")
        if array is None:
            return
        panel = fitting_array(array, self.shape[2])
        if order is None and guess and panel.num_ports >= 8:
            with contextlib.suppress(InputError):  # reading says so when it gets to those values
                order = likeliest_order(unit_power(self.sample(16)).values, panel)
            if order not in (None, STANDARD_ORDER):
                self.notes.append(
                    f"The ports are not in the standard's order: read as --port-order {order}"
                )
        if order not in (None, STANDARD_ORDER):
            self.port_order, self._ports = str(order), port_places(str(order), panel)

    def sample(self, limit: int) -> Tensor:
        """Up to `limit` slots [n, M, N] of evenly spaced channels, and no more than 256 MiB."""
        limit = max(1, min(limit, 2**25 // (self.shape[2] * self.shape[3])))
        rows = range(0, self.size, -(-self.size // limit))
        slots = min(self.shape[1], max(1, limit // len(rows)))
        return torch.cat([self.read(row, row + 1, slots)[0] for row in rows])

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        """`count` channels from number `first` on, wrapping round, each at unit mean power."""
        return self.source(1).draw(first, count, num_slots, generator).by_antenna()

    def source(self, user_antennas: int) -> StoredSource:
        """The file as a supply of users, each with so many consecutive channels."""
        used = 1.0 if self.nulls is None else float((~self.nulls).double().mean())
        return StoredSource(self, user_antennas, 0, self.size // user_antennas, used)


def _layout(
    file: ArrayFile, variable: str | None, axes: str | None, shape: str | None
) -> tuple[Layout, AntennaArray | None]:
    array = file.main_variable(variable)
    array = array if shape is None else reshaped(array, shape)
    require(
        axes,
        f"{file.path} holds {file.contents}; name the axes of {array.name!r} in order with --axes, "
        f"from {', '.join(AXES)} and complex (for example --axes slot,antenna,subcarrier)",
    )
    text = (axes or "").replace("polariz", "polaris").replace("layer", "receive")
    names = parse_axes(text, AXES + _PANEL_AXES, "--axes")
    domain = [name for name in names if name in DOMAINS]
    require(
        len(domain) == 1,
        "--axes must name either subcarrier or tap, or else block, subband or path",
    )
    if not set(names) & set(_PANEL_AXES):
        return Layout(array, names, [*_LEADING, ("antenna", "beam"), *domain], "--axes"), None
    require("antenna" not in names, "--axes names either antenna, or row, column and polarisation")
    layout = Layout(array, names, [*_LEADING, _PANEL_AXES, *domain], "--axes")
    return layout, AntennaArray(*(layout.length(name) for name in reversed(_PANEL_AXES)))
