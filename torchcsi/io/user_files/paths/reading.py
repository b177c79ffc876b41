"""A file of paths as frequency responses: H[k] = Σ gain · exp(-j2π · delay · f_k)."""

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.multipath import multipath_response
from torchcsi.checks import InputError, require, require_range
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.paths.angle_lists import AnglePaths
from torchcsi.io.user_files.paths.links import PathLink, chosen_links
from torchcsi.io.user_files.paths.port_gains import PortPaths
from torchcsi.io.user_files.paths.sionna_gains import SionnaPaths, has_sionna_names
from torchcsi.io.user_files.paths.source import PathPiece, PathSource

_WORK_ENTRIES = 2**22  # phasors held at once where the delays drift


class PathReading:
    """Reads the paths of `file` in pieces, as `ChannelFile` describes. DC is subcarrier N // 2."""

    holds = "subcarriers"
    nulls = None
    stored_taps = None

    def __init__(
        self,
        file: ArrayFile,
        options: FileOptions,
        array: AntennaArray | None,
        num_subcarriers: int,
        subcarrier_spacing: float,
    ) -> None:
        require_range("subcarrier_spacing", subcarrier_spacing, 1e-9)
        require(
            options.holds in (None, "channels"), f"{file.path} holds paths, not {options.holds}"
        )
        self._path = file.path
        self._spacing = subcarrier_spacing
        # UEs whose numbers of paths differ are stored apart, as in the cells of a MATLAB array.
        cells, self.notes = chosen_links(file, options.variable)
        self._sources = [_source(cell, options, array) for cell in cells]
        self.notes += self._sources[0].notes
        self.report_notes: list[str] = []

        self.user_antennas = self._sources[0].user_antennas
        num_ports = self._sources[0].shape[2]
        require(
            all(
                source.shape[2] == num_ports and source.user_antennas == self.user_antennas
                for source in self._sources
            ),
            f"the users of {file.path} differ in their numbers of antennas; save them apart",
        )
        slots = [source.shape[1] for source in self._sources]
        if min(slots) < max(slots):
            self.notes.append(f"The users have up to {max(slots)} slots; {min(slots)} were read")
        num_channels = sum(source.shape[0] for source in self._sources)
        self.shape = (num_channels, min(slots), num_ports, num_subcarriers)

    @property
    def reached_channels(self) -> tuple[int, ...] | None:
        """The channels that have a path, if the file shows that some have none."""
        source = self._sources[0]
        if len(self._sources) > 1 or not isinstance(source, AnglePaths) or source.has_paths.all():
            return None
        return tuple(source.has_paths.nonzero()[0].tolist())

    def read(self, start: int, stop: int, num_slots: int) -> Tensor:
        """[channels, slots, M, N]."""
        responses = []
        first = 0
        for source in self._sources:
            own_start = max(start - first, 0)
            own_stop = min(stop - first, source.shape[0])
            if own_start < own_stop:
                responses.append(self._response(source.read(own_start, own_stop, num_slots)))
            first += source.shape[0]
        return responses[0] if len(responses) == 1 else torch.cat(responses)

    def _response(self, paths: PathPiece) -> Tensor:
        size = self.shape[3]
        too_late = paths.delays.abs() * self._spacing >= 1
        require(
            not (too_late & (paths.gains != 0)).any(),
            f"{self._path} has delays longer than one OFDM symbol; they must be in seconds",
        )
        if paths.delays.shape[1] == 1:
            return multipath_response(paths.gains, paths.delays[:, 0], size, self._spacing)
        # The delays drift, so each slot is a channel of its own.
        gains = paths.gains.flatten(0, 1)[:, None]
        delays = paths.delays.flatten(0, 1)
        at_once = max(1, _WORK_ENTRIES // (delays[0].numel() * size))
        responses = [
            multipath_response(some_gains, some_delays, size, self._spacing)[:, 0]
            for some_gains, some_delays in zip(
                gains.split(at_once), delays.split(at_once), strict=True
            )
        ]
        return torch.cat(responses).unflatten(0, paths.gains.shape[:2])


def _source(link: PathLink, options: FileOptions, array: AntennaArray | None) -> PathSource:
    delay = link.arrays["delay"]
    if options.axes is None and has_sionna_names(link):
        return SionnaPaths(link.arrays["gain"], delay, options.link)
    names_ports = options.axes is not None and "antenna" in options.axes.lower()
    if not link.has_angles or (names_ports and "gain" in link.arrays):
        return PortPaths(link.arrays["gain"], delay, options.axes, options.link)
    if array is None:
        raise InputError(
            f"{delay.path} lists paths by their angles; name the panel, as in --array 2x8x1"
        )
    return AnglePaths(link, array, options.axes, options.link)
