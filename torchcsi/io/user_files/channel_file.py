"""Channels from a user's file."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.array import AntennaArray, as_array, fitting_array
from torchcsi.channels.options import NUM_SUBCARRIERS
from torchcsi.channels.source import Channels, StoredSource, unit_power
from torchcsi.checks import InputError, require, require_memory, require_range, require_sizes
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files.array_reading import ArrayReading
from torchcsi.io.user_files.layout import (
    ArrayLayout,
    Axis,
    parse_axes,
    reshaped,
    with_columns_paired,
)
from torchcsi.io.user_files.options import Contents, FileOptions
from torchcsi.io.user_files.paths.links import holds_paths
from torchcsi.io.user_files.paths.reading import PathReading
from torchcsi.io.user_files.port_delays import (
    find_port_delays,
    parse_port_delays,
    port_delay_text,
    port_ramps,
)
from torchcsi.io.user_files.ports import STANDARD_ORDER, likeliest_order, port_places
from torchcsi.io.user_files.reached_users import ReachedUsers
from torchcsi.io.user_files.value_convention import DOMAINS

AXES = ("batch", "slot", "receive", "antenna", "beam", "subcarrier", "tap", "block", "subband")
_PANEL_AXES = ("polarisation", "column", "row")  # in the order of the ports
_SAMPLED_CHANNELS = 16  # from which the order and the delays of the ports are found


@checks_arguments
class ChannelFile:
    """Channels in a file, read in pieces as frequency responses in ascending order.

    Where the values leave one reading, it is taken and recorded in `notes`.

    Args:
        path: .npy, .npz, .mat, HDF5, torch, CSV or text, or a folder of such files. Paths need no
            `axes` as Sionna, QuaDRiGa, MATLAB and DeepMIMO write them.
        variable: the array to use, where there are several; for paths, the link.
        axes: its axes in order, from batch, slot, receive, antenna, subcarrier or tap, and
            complex. In place of antenna there may be beam (a DFT of it), or row, column and
            polarisation. In place of subcarrier there may be path, block (one value per PRB), or
            subband (one vector each, with any layer in place of receive).
        subcarrier_order: "ascending" frequency, or "fft" with DC first.
        num_subcarriers: N for a file of taps or paths; 2048 if None.
        subcarrier_spacing: in Hz, for a file of paths.
        shape: a shape such as "-1,2,32,32" to give the array before its axes are named.
        tones: each stored subcarrier's number, such as "-28:-1,1:28", where some are left out.
        null_subcarriers: stored subcarriers that carry nothing, such as "0:5,128", beside those
            that are found; "" says that there are none.
        link: for paths, whether the array transmits ("downlink") or receives ("uplink").
        as_stored: draw no conclusions from the values.
        array: the panel, for lists of angles and for the order of the ports.
        port_order: how the ports run over the panel, the slowest axis first, such as
            "column,row,polarisation". They are read in the standard's order.
        holds: "channels"; "precoders" w for y = H·w, which are read as their conjugates; or those
            conjugates, the "directions".
        port_delays: delays to take off the stored ports, in samples, such as "0,-14.6"; or "auto".
        like: a file from the same source, such as the downlink of this uplink. Its conclusions
            hold where this file's values show nothing.

    Attributes:
        shape: (channels, slots, M antennas, N subcarriers).
        user_antennas: the length of the axis "receive"; so many consecutive channels are a user's.
        stored_taps: the length of the axis "tap", if there is one.
        array: the panel, if the axes name one.
        nulls: [N], true where a subcarrier carries nothing and reads as zero; or None.
        port_order: as it was given or found.
        port_delays: [M] in samples and in the stored order, as given or found; or None. They are
            taken off only if the argument asks for it.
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
        holds: Contents | None = None,
        port_delays: str | None = None,
        like: "ChannelFile | None" = None,
    ) -> None:
        require(subcarrier_order in ("ascending", "fft"), "subcarrier_order is ascending or fft")
        require(link in (None, "downlink", "uplink"), "link is downlink or uplink")
        require(holds in (None, *get_args(Contents)), "holds is channels, precoders or directions")
        options = FileOptions(
            variable=variable,
            axes=axes,
            holds=holds,
            port_order=port_order,
            port_delays=port_delays,
            subcarrier_order=subcarrier_order,
            shape=shape,
            tones=tones,
            null_subcarriers=null_subcarriers,
            link=link,
            as_stored=as_stored,
        )
        for name in ("axes", "shape", "tones", "null_subcarriers", "port_order", "port_delays"):
            text = getattr(options, name)
            require(isinstance(text, str | None), f"{name} must be text with commas, not {text!r}")
        self._options = options
        self._arguments: dict[str, Any] = {
            **asdict(options),
            "num_subcarriers": num_subcarriers,
            "subcarrier_spacing": subcarrier_spacing,
            "array": array,
            "like": like,
        }

        file = ArrayFile(path)
        panel = None if array is None else as_array(array)
        self.path = file.path
        self.array: AntennaArray | None = None
        self._reading: ArrayReading | PathReading
        if holds_paths(file, variable, axes):
            size = NUM_SUBCARRIERS if num_subcarriers is None else num_subcarriers
            self._reading = PathReading(file, options, panel, size, subcarrier_spacing)
        else:
            layout = channel_layout(file, options)
            self.array = _named_panel(layout)
            alike = None if like is None else like._reading  # noqa: SLF001
            alike = alike if isinstance(alike, ArrayReading) else None
            self._reading = ArrayReading(file, layout, options, num_subcarriers, alike)
        self.shape = self._reading.shape
        self.user_antennas = self._reading.user_antennas
        self.holds = self._reading.holds
        self.nulls = self._reading.nulls
        self.stored_taps = self._reading.stored_taps
        self.notes = self._reading.notes
        self.report_notes = self._reading.report_notes
        require_sizes(self.shape[3], self.shape[2], 1)

        self.port_order = STANDARD_ORDER
        self.port_delays: Tensor | None = None
        self._port_places: Tensor | None = None
        self._undo_delays: Tensor | None = None
        self._settle_ports(panel, STANDARD_ORDER if like is None else like.port_order)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process opens the file anew."""
        return partial(ChannelFile, **self._arguments), (self.path,)

    @property
    def size(self) -> int:
        """The number of channels."""
        return self.shape[0]

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that it was opened with."""
        return dict(self._arguments)

    def read(self, start: int = 0, stop: int | None = None, num_slots: int | None = None) -> Tensor:
        """Channels `start` to `stop` at their stored gain: [channels, slots, M, N]."""
        stop = self.size if stop is None else min(stop, self.size)
        slots = self.shape[1] if num_slots is None else num_slots
        require(0 <= start < stop, f"{self.path} has no channels {start} to {stop}")
        require_range(f"the number of slots read from {self.path}", slots, 1, self.shape[1])
        entries = (stop - start) * slots * self.shape[2] * self.shape[3]
        require_memory(f"{stop - start} channels of {self.path}", 8 * entries)
        response = self._reading.read(start, stop, slots)
        if self._undo_delays is not None:
            response = response * self._undo_delays.to(response.dtype)
        if self._port_places is not None:
            response = response[:, :, self._port_places]
        if not response.isfinite().all():
            channel, *_, subcarrier = (~response.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f"{self.path} holds NaN or infinity, first in channel {start + channel} on "
                f"subcarrier {subcarrier}; --null-subcarriers leaves subcarriers out"
            )
        return response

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
        if isinstance(self._reading, PathReading) and user_antennas == 1:
            reached = self._reading.reached_channels
            if reached:
                return ReachedUsers(self, 1, 0, len(reached), used, channels=reached)
        return StoredSource(self, user_antennas, 0, self.size // user_antennas, used)

    def _settle_ports(self, panel: AntennaArray | None, expected_order: str) -> None:
        """Finds the ports' delays and then their order, which unequal delays would hide."""
        options = self._options
        panel = None if panel is None or self.array else fitting_array(panel, self.shape[2])
        infers = not options.as_stored
        seeks_order = infers and options.port_order is None
        seeks_order = seeks_order and panel is not None and panel.num_ports >= 8
        # A file of paths states its delays, and each subband's direction has its own phase.
        seeks_delays = isinstance(self._reading, ArrayReading) and self.holds != "directions"
        seeks_delays = infers and seeks_delays and options.port_delays is None
        seeks_delays = seeks_delays or options.port_delays == "auto"
        sample = self._port_sample() if seeks_order or seeks_delays else None

        if seeks_delays and sample is not None:
            self.port_delays = find_port_delays(sample)
            self._note_found_delays()
        elif options.port_delays not in (None, "auto"):
            self.port_delays = parse_port_delays(str(options.port_delays), self.shape[2])
        if self.port_delays is not None:
            undo_delays = port_ramps(-self.port_delays, self.shape[3])
            self._undo_delays = None if options.port_delays is None else undo_delays
            sample = None if sample is None else sample * undo_delays.to(sample.dtype)

        if self.array is not None:
            self._take_order_from_axes(self.array)
            return
        order = options.port_order
        if panel is None:
            require(order is None, "--port-order needs --array")
            return
        if seeks_order and sample is not None:
            order = likeliest_order(sample, panel, expected_order)
            if order != STANDARD_ORDER:
                self.notes.append(
                    f"The ports are not in the standard's order: read as --port-order {order}"
                )
        if order is not None and order != STANDARD_ORDER:
            self.port_order = order
            self._port_places = port_places(order, panel)

    def _port_sample(self) -> Tensor | None:
        """[n, M, N] at unit power; None if it holds NaN, which reading reports when it is met."""
        try:
            return unit_power(self.sample(_SAMPLED_CHANNELS)).values
        except InputError:
            return None

    def _note_found_delays(self) -> None:
        removes = self._options.port_delays is not None
        if self.port_delays is None:
            if removes:
                self.notes.append("The ports show no clear delays of their own; none were removed")
            return
        shown = port_delay_text(self.port_delays[:8]) + (",..." if self.shape[2] > 8 else "")
        found = f"The ports have different delays ({shown} samples)"
        if removes:
            self.notes.append(f"{found}, which were taken off")
        else:
            self.notes.append(
                f"{found}, as cyclic shifts or unequal cables give them. Estimators and codecs "
                "expect common delays; --port-delays auto takes them off"
            )

    def _take_order_from_axes(self, panel: AntennaArray) -> None:
        """The layout has already brought the ports into the standard's order."""
        assert isinstance(self._reading, ArrayReading)
        require(self._options.port_order is None, "the axes already give the order of the ports")
        stored_order = ",".join(x for x in self._reading.layout.axes if x in _PANEL_AXES)
        if not port_places(stored_order, panel).diff().eq(1).all():
            self.port_order = stored_order


def channel_layout(file: ArrayFile, options: FileOptions) -> ArrayLayout:
    """The file's array of channels with the axes [channel, slot, port, band]."""
    variable = file.main_variable(options.variable)
    if options.shape is not None:
        variable = reshaped(variable, options.shape)
    require(
        options.axes,
        f"{file.path} holds {file.contents}; name the axes of {variable.name!r} in order with "
        f"--axes, from {', '.join(AXES)} and complex (for example --axes slot,antenna,subcarrier)",
    )
    names = parse_axes(str(options.axes), (*AXES, "layer", *_PANEL_AXES), "--axes")
    domains = [name for name in names if name in DOMAINS]
    require(
        len(domains) == 1,
        "--axes must name either subcarrier or tap, or else block, subband or path",
    )
    require(not {"layer", "receive"} <= set(names), "--axes names either receive or layer")
    names = ["receive" if name == "layer" else name for name in names]
    ports: tuple[str, ...] = ("antenna", "beam")
    if set(names) & set(_PANEL_AXES):
        require(
            not set(names) & set(ports),
            "--axes names either antenna, or row, column and polarisation",
        )
        ports = _PANEL_AXES
    order: list[Axis] = [("batch", "receive"), "slot", ports, domains[0]]
    return ArrayLayout(with_columns_paired(variable, names), names, order, "--axes")


def _named_panel(layout: ArrayLayout) -> AntennaArray | None:
    if layout.order[2] != _PANEL_AXES:
        return None
    return AntennaArray(
        layout.length("row"), layout.length("column"), layout.length("polarisation")
    )
