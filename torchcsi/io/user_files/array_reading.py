"""An array of a user's file as frequency responses, with what its values show of their meaning."""

import torch
from torch import Tensor

from torchcsi.channels.multipath import taps_to_response
from torchcsi.channels.options import NUM_SUBCARRIERS
from torchcsi.channels.source import unit_power
from torchcsi.checks import require, require_range, require_sizes
from torchcsi.feedback.codebooks.config import MOST_SUBBANDS
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.user_files import band, values
from torchcsi.io.user_files.layout import Layout, reshaped
from torchcsi.io.user_files.options import FileOptions

DOMAINS = {
    "subcarrier": "subcarriers",
    "tap": "subcarriers",
    "block": "blocks",
    "subband": "directions",
}
"""What a file holds, by the name of its last axis."""

_SAMPLE_ENTRIES, _SAMPLE_ROWS = 2**19, 256  # looked at to work out what the values mean


class ArrayReading:
    """Reads `layout` in pieces. Its attributes are as `ChannelFile` describes them."""

    def __init__(
        self, file: ArrayFile, layout: Layout, options: FileOptions, num_subcarriers: int | None
    ) -> None:
        self.layout, self.holds, self._file = layout, DOMAINS[str(layout.order[-1])], file
        self.stored_taps: int | None = None
        self.nulls: Tensor | None = None
        self.notes: list[str] = []
        self.report_notes: list[str] = []
        self._places: Tensor | None = None
        self._turns: Tensor | None = None
        self._shift, self._offset, self._centred = options.subcarrier_order == "fft", 0j, False
        require_sizes(1, layout.shape[2], 1)
        size = self._settle_values(layout, num_subcarriers, not options.as_stored)
        size = self._settle_band(
            size, options.tones, options.null_subcarriers, not options.as_stored
        )
        require(
            num_subcarriers in (None, size),
            f"{file.path} has {size} subcarriers, not {num_subcarriers}",
        )
        self.shape = (*self.layout.shape[:3], size)

    def read(self, start: int, stop: int, slot: slice) -> Tensor:
        """[channels, slots, M, N], with zeros on the nulls."""
        response = self._in_frequency(self.layout.read(start, stop, False, slot=slot))
        if self._turns is not None:
            response = response * self._turns.to(response.dtype)
        if self._places is not None:
            placed = response.new_zeros(*response.shape[:3], self.shape[3])
            response = placed.index_copy_(3, self._places, response)
        if self.nulls is not None:
            response[..., self.nulls] = 0
        return response

    def _in_frequency(self, stored: Tensor) -> Tensor:
        """Stored values [..., M, ·] as responses, with the stored subcarriers."""
        stored = stored - self._offset if self._offset else stored
        if "beam" in self.layout.axes:
            stored = torch.fft.ifft(stored, dim=-2, norm="ortho")
        if self._centred:
            stored = torch.fft.ifftshift(stored, -1)
        if self.stored_taps is not None:
            stored = taps_to_response(stored, self._width)
        return torch.fft.fftshift(stored, -1) if self._shift and self._tones is None else stored

    def _peek(self) -> Tensor:
        """The first stored values, [n, M, ·]."""
        count, slots, antennas, size = self.layout.shape
        wanted = max(1, min(_SAMPLE_ENTRIES // size, _SAMPLE_ROWS) // antennas)
        part = slice(max(1, min(slots, wanted // count)))
        return self.layout.read(0, wanted, False, slot=part).flatten(0, 1)

    def _settle_values(self, layout: Layout, given: int | None, guess: bool) -> int:
        """Returns the number of stored subcarriers, or N for taps."""
        sample, size, variable = (
            self._peek().flatten(0, 1).nan_to_num(0, 0, 0),
            layout.shape[3],
            layout.variable,
        )
        if variable.parts and variable.parts[0] in self._file:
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
        elif guess and size <= MOST_SUBBANDS and values.have_unit_norm(self._peek()):
            self.holds = "directions"
        elif guess and sample.any() and not sample.imag.any():
            if layout.axes[-1] == "subcarrier" and values.is_interleaved(
                band.unit_rows(sample).real
            ):
                pairs = reshaped(variable, ",".join(map(str, (*variable.shape[:-1], size // 2, 2))))
                self.layout = Layout(pairs, [*layout.axes, "complex"], layout.order, "--axes")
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
            self._peek()[: max(1, _SAMPLE_ENTRIES // (size * self.layout.shape[2]))]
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
        """Whether taps whose band shows no seam have DC first; torchcsi's own never do."""
        if self.stored_taps is None or "format_version" in self._file:
            return False
        taps = unit_power(self._peek().nan_to_num(0, 0, 0) - self._offset).values
        if "beam" in self.layout.axes:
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
