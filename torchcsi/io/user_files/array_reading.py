"""An array of a user's file as frequency responses, read in pieces."""

import torch
from torch import Tensor

from torchcsi.checks import require, require_sizes
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files.band import unit_rows
from torchcsi.io.user_files.band_convention import BandConvention, BandInference
from torchcsi.io.user_files.layout import ArrayLayout, reshaped
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.value_convention import ValueConvention, ValueInference
from torchcsi.io.user_files.values import is_interleaved

# Conclusions are drawn from at most so many values, and so many responses of one port.
_SAMPLE_ENTRIES = 2**19
_SAMPLE_ROWS = 256
_SAMPLE_PLACES = 32  # in the file that are tried if its first channels have no signal


class ArrayReading:
    """Reads `layout`, whose axes are [channel, slot, port, band], as `ChannelFile` describes.

    Args:
        num_subcarriers: N, if the user gave it.
        like: a file from the same source, whose conclusions hold where this one shows nothing.

    Attributes:
        values: what the stored values are.
        band: where the stored subcarriers lie.
    """

    def __init__(
        self,
        file: ArrayFile,
        layout: ArrayLayout,
        options: FileOptions,
        num_subcarriers: int | None,
        like: "ArrayReading | None" = None,
    ) -> None:
        require_sizes(1, layout.shape[2], 1)
        self.layout = layout
        self.user_antennas = layout.length("receive")
        self.notes = list(layout.notes)
        parts = layout.variable.parts
        if parts and parts[0] in file:
            self.notes.append(f"Joined {' and '.join(parts)} into complex values")
        sample = _sample(layout)
        if not options.as_stored and _interleaves_parts(layout, sample):
            self.layout = _with_parts_apart(layout)
            self.notes.append(f"Read as interleaved I and Q, so N = {self.layout.shape[3]}")
            sample = _sample(self.layout)

        of_values = ValueInference(
            sample.nan_to_num(0, 0, 0),
            self.layout,
            options,
            num_subcarriers,
            is_own_file="format_version" in file,
            like=None if like is None else like.values,
        )
        self.values: ValueConvention = of_values.convention
        require_sizes(self.values.size, 1, 1)

        count = max(1, _SAMPLE_ENTRIES // (self.values.size * layout.shape[2]))
        domain = str(layout.order[-1])
        of_band = BandInference(
            self.values.response(sample[:count]).flatten(0, 1),
            self.values,
            options,
            labels=None if domain == "tap" else self.layout.label_numbers(domain),
            like=None if like is None else like.band,
        )
        self.band: BandConvention = of_band.convention
        require(
            num_subcarriers in (None, self.band.size),
            f"{file.path} has {self.band.size} subcarriers, not {num_subcarriers}",
        )

        self.shape = (*self.layout.shape[:3], self.band.size)
        self.holds = self.values.holds
        self.stored_taps = self.values.stored_taps
        self.nulls = self.band.nulls if self.band.nulls.any() else None
        self.notes += of_values.notes + of_band.notes
        self.report_notes = of_band.report_notes

    def read(self, start: int, stop: int, num_slots: int) -> Tensor:
        """[channels, slots, M, N], with zeros on the nulls."""
        stored = self.layout.read(start, stop, finite=False, slot=slice(num_slots))
        return self.band.arranged(self.values.response(stored))


def _sample(layout: ArrayLayout) -> Tensor:
    """The first stored values [n, M, ·] that have a signal, or zeros if none are found."""
    num_channels, num_slots, num_ports, size = layout.shape
    wanted = max(1, min(_SAMPLE_ENTRIES // size, _SAMPLE_ROWS) // num_ports)
    slots = slice(max(1, min(num_slots, wanted // num_channels)))
    step = max(wanted, num_channels // _SAMPLE_PLACES)
    found = []
    for start in range(0, num_channels, step):
        piece = layout.read(start, start + wanted, finite=False, slot=slots).flatten(0, 1)
        has_signal = piece.nan_to_num(0, 0, 0).flatten(1).any(1)
        found.append(piece[has_signal])
        if 2 * sum(map(len, found)) >= wanted:
            break
    sample = torch.cat(found)
    return sample if len(sample) else piece


def _interleaves_parts(layout: ArrayLayout, sample: Tensor) -> bool:
    """Whether the last axis holds I, Q, I, Q, ... in place of complex values."""
    rows = sample.flatten(0, 1).nan_to_num(0, 0, 0)
    if layout.axes[-1] != "subcarrier" or rows.imag.any():
        return False
    return is_interleaved(unit_rows(rows).real)


def _with_parts_apart(layout: ArrayLayout) -> ArrayLayout:
    shape = (*layout.variable.shape[:-1], layout.shape[3] // 2, 2)
    pairs = reshaped(layout.variable, ",".join(map(str, shape)))
    return ArrayLayout(pairs, [*layout.axes, "complex"], layout.order, "--axes")
