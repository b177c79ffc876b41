"""Channels from a user's file."""

import contextlib
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array, fitting_array
from torchcsi.channels.multipath import taps_to_response
from torchcsi.channels.options import NUM_SUBCARRIERS
from torchcsi.channels.source import Channels, StoredSource, unit_power
from torchcsi.checks import InputError, require, require_memory, require_range, require_sizes
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files import band, values
from torchcsi.io.user_files.layout import Layout, parse_axes, reshaped
from torchcsi.io.user_files.path_lists import holds_paths, read_paths
from torchcsi.io.user_files.paths_file import PathsFile
from torchcsi.io.user_files.ports import STANDARD_ORDER, likeliest_order, port_places

AXES = ("batch", "slot", "receive", "antenna", "beam", "subcarrier", "tap", "block", "subband")
_DOMAINS = {
    "subcarrier": "subcarriers",
    "tap": "subcarriers",
    "block": "blocks",
    "subband": "directions",
}
_PANEL_AXES = ("polarisation", "column", "row")  # in the order of the ports
_LEADING = (("batch", "receive"), "slot")
_MOST_SUBBANDS = 37
_SAMPLE_ENTRIES, _SAMPLE_ROWS = 2**19, 256  # looked at to work out what the values mean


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
        self.path, self._shift, self._offset = file.path, subcarrier_order == "fft", 0j
        self.user_antennas = 1
        self.stored_taps: int | None = None
        self.array: AntennaArray | None = None
        self.nulls: Tensor | None = None
        self.notes: list[str] = []
        self.report_notes: list[str] = []
        self.port_order, self.holds = STANDARD_ORDER, "subcarriers"
        self._places: Tensor | None = None
        self._ports: Tensor | None = None
        self._turns: Tensor | None = None
        self._centred, self._written_here = False, "format_version" in file
        self._stored: Layout | PathsFile
        if holds_paths(file, variable, axes):
            size = NUM_SUBCARRIERS if num_subcarriers is None else num_subcarriers
            paths = read_paths(file, variable, axes, None if array is None else as_array(array))
            self._stored = PathsFile(file, paths, size, subcarrier_spacing, link)
            self.notes += self._stored.notes
        else:
            self._stored, self.array = _layout(file, variable, axes, shape)
            self.user_antennas = self._stored.length("receive")
            self.holds = _DOMAINS[str(self._stored.order[-1])]
            require_sizes(1, self._stored.shape[2], 1)
            size = self._settle_values(self._stored, num_subcarriers, not as_stored)
            size = self._settle_band(size, tones, null_subcarriers, not as_stored)
            require(
                num_subcarriers in (None, size),
                f"{path} has {size} subcarriers, not {num_subcarriers}",
            )
        self.shape = (*self._stored.shape[:3], size)
        require_sizes(size, self.shape[2], 1)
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
        if isinstance(self._stored, PathsFile):
            response = self._stored.read(start, stop, slice(slots))
        else:
            response = self._in_frequency(self._stored.read(start, stop, False, slot=slice(slots)))
        if self._ports is not None:
            response = response[:, :, self._ports]
        if self._turns is not None:
            response = response * self._turns.to(response.dtype)
        if self._places is not None:
            placed = response.new_zeros(*response.shape[:3], self.shape[3])
            response = placed.index_copy_(3, self._places, response)
        if self.nulls is not None:
            response[..., self.nulls] = 0
        if not response.isfinite().all():
            channel, *_, subcarrier = (~response.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f"{self.path} holds NaN or infinity, first in channel {start + channel} on "
                f"subcarrier {subcarrier}; --null-subcarriers leaves subcarriers out"
            )
        return response

    def _in_frequency(self, stored: Tensor) -> Tensor:
        """Stored values [..., M, ·] as responses, with the stored subcarriers."""
        stored = stored - self._offset if self._offset else stored
        if "beam" in getattr(self._stored, "axes", ()):
            stored = torch.fft.ifft(stored, dim=-2, norm="ortho")
        if self._centred:
            stored = torch.fft.ifftshift(stored, -1)
        if self.stored_taps is not None:
            stored = taps_to_response(stored, self._width)
        return torch.fft.fftshift(stored, -1) if self._shift and self._tones is None else stored

    def _peek(self) -> Tensor:
        """The first stored values, [n, M, ·]."""
        assert isinstance(self._stored, Layout)
        count, slots, antennas, size = self._stored.shape
        wanted = max(1, min(_SAMPLE_ENTRIES // size, _SAMPLE_ROWS) // antennas)
        part = slice(max(1, min(slots, wanted // count)))
        return self._stored.read(0, wanted, False, slot=part).flatten(0, 1)

    def _settle_values(self, layout: Layout, given: int | None, guess: bool) -> int:
        """Returns the number of stored subcarriers, or N for taps."""
        sample, size, variable = (
            self._peek().flatten(0, 1).nan_to_num(0, 0, 0),
            layout.shape[3],
            layout.variable,
        )
        if variable.parts and variable.parts[0] in ArrayFile(self.path):
            self.notes.append(f"Joined {' and '.join(variable.parts)} into complex values")
        if guess and (offset := values.constant_offset(sample, "tap" in layout.axes)):
            self._offset = offset
            self.notes.append(f"Took a constant {offset.real:.4g} off the real and imaginary parts")
        if "tap" in layout.axes:
            self.stored_taps, taps = size, band.unit_rows(sample - self._offset)
            if guess and given in (None, size) and values.is_centred(taps):
                given, self._centred = size, True
                self.notes.append(f"The taps are a whole inverse DFT, centred, so N = {size}")
            elif guess and given is None and values.wraps_round(taps):
                given = size
                self.notes.append(f"The taps wrap round like a whole inverse DFT, so N = {size}")
            size = max(size, NUM_SUBCARRIERS) if given is None else given
            require_range("num_subcarriers", size, self.stored_taps)
        elif guess and size <= _MOST_SUBBANDS and values.have_unit_norm(self._peek()):
            self.holds = "directions"
        elif guess and sample.any() and not sample.imag.any():
            if layout.axes[-1] == "subcarrier" and values.is_interleaved(
                band.unit_rows(sample).real
            ):
                pairs = reshaped(variable, ",".join(map(str, (*variable.shape[:-1], size // 2, 2))))
                self._stored = Layout(pairs, [*layout.axes, "complex"], layout.order, "--axes")
                self.notes.append(f"Read as interleaved I and Q, so N = {size // 2}")
                return size // 2
            self.notes.append(
                "The response is purely real, which no radio channel is: name the axis complex, or "
                "leave out --variable so that two parts are joined"
            )
        return size

    def _settle_band(self, size: int, tones: str | None, named: str | None, guess: bool) -> int:
        """Returns N."""
        require_sizes(size, 1, 1)
        self._width, self._tones = size, tones
        flagged, self._shift = self._shift and tones is None, False
        rows = self._in_frequency(
            self._peek()[: max(1, _SAMPLE_ENTRIES // (size * self._stored.shape[2]))]
        ).flatten(0, 1)
        nulls = torch.zeros(size, dtype=torch.bool)
        if named is not None:
            index = band.parse_indices(named, "--null-subcarriers")
            require(
                all(-size <= x < size for x in index), f"--null-subcarriers must be below {size}"
            )
            nulls[index] = True
        elif guess and self.stored_taps in (None, size) and (nulls := band.find_nulls(rows)).any():
            self.notes.append(band.describe_nulls(nulls))
        require(not nulls.all(), "every subcarrier is a null")
        rows, guess = band.unit_rows(rows.nan_to_num(0, 0, 0) * ~nulls), guess and tones is None
        guess &= self.holds != "directions"
        whole = self.stored_taps in (None, size)  # a few taps smooth any seam away
        if not flagged and guess and whole and band.dc_is_first(rows, nulls):
            flagged = True
            self.notes.append(
                "The band's edges lie in its middle: read with DC first (--subcarrier-order fft)"
            )
        self._shift = flagged or (guess and self._taps_are_baseband())
        if self._shift:
            rows, nulls = (torch.fft.fftshift(x, -1) for x in (rows, nulls))
        guess &= self.stored_taps is None
        if guess:
            rows = self._settle_turns(rows, nulls)
        if guess and (gap := band.missing_tones(rows, nulls)) is None:
            self.notes.append(
                "The response jumps in mid-band: check --subcarrier-order, or give --tones"
            )
        elif guess and gap:
            tones = f"0:{size // 2 - 1},{size // 2 + gap}:{size + gap - 1}"
            self.notes.append(f"{gap} tones are missing in mid-band: read as --tones {tones}")
        if tones is not None:
            places = torch.tensor(band.parse_indices(tones, "--tones"))
            require(
                len(places.unique()) == len(places) == size,
                f"--tones must name {size} different tones, not {len(places)}",
            )
            self._places = places - places.min()
            size = int(self._places.max()) + 1
            nulls = nulls.new_ones(size).index_copy_(0, self._places, nulls)
        self.nulls = nulls if nulls.any() else None
        return size

    def _taps_are_baseband(self) -> bool:
        """Whether a file of taps whose band shows no seam has DC first."""
        if self.stored_taps is None or self._written_here:
            return False
        taps = unit_power(self._peek().nan_to_num(0, 0, 0) - self._offset).values
        if "beam" in getattr(self._stored, "axes", ()):
            taps = torch.fft.ifft(taps, dim=1)
        evidence = values.baseband_evidence(taps)
        if evidence > 1:
            self.notes.append(
                "The taps are at baseband: read with DC first (--subcarrier-order fft)"
            )
        if abs(evidence) > 1:
            return evidence > 0
        unsure = "The taps do not show the band's order: read with"
        if values.shows_plane_waves(taps):
            self.notes.append(
                f"{unsure} DC first, as at baseband; --as-stored takes it as ascending"
            )
            return True
        self.report_notes.append(
            f"{unsure} the lowest frequency first; else --subcarrier-order fft"
        )
        return False

    def _settle_turns(self, rows: Tensor, nulls: Tensor) -> Tensor:
        """Returns `rows` [n, N] with any rotation of Wi-Fi's tones undone."""
        turns = torch.ones(len(nulls), dtype=rows.dtype)
        for _ in range(len(nulls) // 64):
            if (found := band.tone_rotation(rows * turns, nulls)) is None:
                break
            turns[found[0] :] /= found[1]
            self._turns = turns
            self.notes.append(
                f"The response jumps at subcarrier {found[0]}, as Wi-Fi's rotation of tones makes "
                "it; that was undone"
            )
        return rows * turns

    def _settle_ports(
        self, array: AntennaArray | str | None, order: str | None, guess: bool
    ) -> None:
        if self.array is not None and isinstance(self._stored, Layout):
            require(order is None, "the axes already give the order of the ports")
            named = [name for name in self._stored.axes if name in _PANEL_AXES]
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
    domain = [name for name in names if name in _DOMAINS]
    require(
        len(domain) == 1,
        "--axes must name either subcarrier or tap, or else block, subband or path",
    )
    if not set(names) & set(_PANEL_AXES):
        return Layout(array, names, [*_LEADING, ("antenna", "beam"), *domain], "--axes"), None
    require("antenna" not in names, "--axes names either antenna, or row, column and polarisation")
    layout = Layout(array, names, [*_LEADING, _PANEL_AXES, *domain], "--axes")
    return layout, AntennaArray(*(layout.length(name) for name in reversed(_PANEL_AXES)))
