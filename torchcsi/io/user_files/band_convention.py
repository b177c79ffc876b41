"""Where a file's stored subcarriers lie in the band, from the user's flags and from the values.

There are four questions: which subcarriers are unused (nulls), whether DC is stored first, whether
Wi-Fi has rotated part of the band, and whether subcarriers (tones) were left out around DC. A flag
settles its own question, and the others are still answered from the values.

A channel is smooth over the band, so the last three show as a *seam*: a jump between neighbouring
stored subcarriers. `band.py` has the tests for seams.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcsi.checks import require, require_sizes
from torchcsi.io.containers.table_labels import grid_places
from torchcsi.io.user_files import band
from torchcsi.io.user_files.index_lists import index_ranges, parse_indices
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.value_convention import ValueConvention


@dataclass(frozen=True, eq=False)
class BandConvention:
    """How to bring stored subcarriers into ascending order on an even grid.

    Attributes:
        stored_nulls: [stored subcarriers], true where one carries nothing.
        dc_first: whether they are stored in an FFT's order.
        tones: [stored subcarriers], the number of each, in stored order, if they are not simply
            consecutive. With `dc_first`, the same numbers in ascending order.
        gap: how many tones the values showed to be missing in mid-band.
        derotation: [stored subcarriers], factors that undo Wi-Fi's rotation of tones.
    """

    stored_nulls: Tensor
    dc_first: bool = False
    tones: Tensor | None = None
    gap: int = 0
    derotation: Tensor | None = None

    @property
    def places(self) -> Tensor:
        """[stored subcarriers]: the index of each in the band."""
        count = len(self.stored_nulls)
        tones = torch.arange(count) if self.tones is None else self.tones
        if self.dc_first:
            negative = int((tones < 0).sum())
            below_dc = negative if negative else count // 2  # unsigned tones have DC in the middle
            tones = tones.roll(-below_dc)
        return tones - tones.min()

    @property
    def size(self) -> int:
        """N, the subcarriers of the band, including any that are not stored."""
        return int(self.places.max()) + 1

    @property
    def nulls(self) -> Tensor:
        """[N], true where a subcarrier carries nothing or is not stored."""
        return torch.ones(self.size, dtype=torch.bool).index_copy(0, self.places, self.stored_nulls)

    def arranged(self, stored: Tensor) -> Tensor:
        """Responses [..., stored subcarriers] as [..., N], with zeros on the nulls."""
        if self.derotation is not None:
            stored = stored * self.derotation.to(stored.dtype)
        if self.stored_nulls.any():
            stored = stored.masked_fill(self.stored_nulls, 0)
        if self.tones is None:
            return torch.fft.fftshift(stored, -1) if self.dc_first else stored
        response = stored.new_zeros(*stored.shape[:-1], self.size)
        return response.index_copy_(-1, self.places, stored)


class BandInference:
    """Works out a file's `convention`, with a line in `notes` for each conclusion.

    Args:
        rows: [n, stored subcarriers], a sample of the responses.
        values: what is known of the values.
        labels: [stored subcarriers], the numbers with which a table labels them.
        like: the convention of a file from the same source, such as the downlink of an uplink. It
            answers the questions that `rows` leave open.

    Attributes:
        report_notes: doubts that matter only for CSI reports, whose subbands need the right order.
    """

    def __init__(
        self,
        rows: Tensor,
        values: ValueConvention,
        options: FileOptions,
        labels: np.ndarray | None,
        like: BandConvention | None,
    ) -> None:
        self.notes: list[str] = []
        self.report_notes: list[str] = []
        self._values = values
        self._options = options
        self._count = rows.shape[1]
        self._like = like if like is not None and len(like.stored_nulls) == self._count else None

        nulls = self._nulls(rows)
        self.convention = BandConvention(nulls, tones=self._tones(labels))
        require_sizes(self.convention.size, 1, 1)
        self._rows = band.unit_rows(rows.nan_to_num(0, 0, 0) * ~nulls)
        # Each subband's direction has a phase of its own, so directions show no seams.
        infers = not options.as_stored and values.holds != "directions"
        if infers and values.is_whole_band:
            self._rows = band.clearest_rows(self._rows, nulls)

        tones = self.convention.tones
        if tones is None or (tones.diff() > 0).all():
            dc_first = options.subcarrier_order == "fft" or (infers and self._dc_is_first())
            self.convention = replace(self.convention, dc_first=dc_first)
        if infers and values.stored_taps is None:
            self._undo_rotations()
            if tones is None:
                self._insert_missing_tones()

    def _nulls(self, rows: Tensor) -> Tensor:
        named = torch.zeros(self._count, dtype=torch.bool)
        text = self._options.null_subcarriers
        indices = parse_indices(text or "", "--null-subcarriers")
        require(
            all(-self._count <= index < self._count for index in indices),
            f"--null-subcarriers must be below {self._count}",
        )
        named[indices] = True
        require(not named.all(), "every subcarrier is a null")
        said_none = text is not None and not indices
        if said_none or self._options.as_stored or not self._values.is_whole_band:
            return named
        nulls = named | band.find_nulls(rows)
        require(not nulls.all(), "every subcarrier is a null")
        if not nulls.equal(named):
            self.notes.append(band.describe_nulls(nulls))
        return nulls

    def _tones(self, labels: np.ndarray | None) -> Tensor | None:
        if self._options.tones is not None:
            tones = torch.tensor(parse_indices(self._options.tones, "--tones"))
            require(
                len(tones.unique()) == len(tones) == self._count,
                f"--tones must name {self._count} different tones, not {len(tones)}",
            )
            return tones
        if labels is None or self._options.as_stored:
            return None
        places = grid_places(labels)
        if places is None:
            self.notes.append(
                "The labels of the subcarriers are on no even grid, so they were not used; "
                "--tones gives each subcarrier's number"
            )
            return None
        if np.array_equal(places, np.arange(self._count)):
            return None
        missing = places.max() + 1 - self._count
        self.notes.append(
            f"The subcarriers were placed by their labels, {labels.min():g} to {labels.max():g}; "
            f"{missing} are left out"
        )
        return torch.from_numpy(places)

    def _dc_is_first(self) -> bool:
        """Asks in turn: a seam in mid-band, stored taps, the related file, and plane waves."""
        nulls = self.convention.stored_nulls
        tones = self.convention.tones
        has_gap = tones is not None and self.convention.size > self._count
        flag = "(--subcarrier-order fft)"
        # The FFT of a few taps is smooth everywhere, so it cannot show a seam.
        shows_seams = self._values.is_whole_band
        if shows_seams and band.dc_is_first(self._rows, nulls, has_gap):
            self.notes.append(f"The band's edges lie in its middle: read with DC first {flag}")
            return True
        taps = self._values.tap_evidence
        if taps is not None and abs(taps.baseband) > 1:  # between -1 and 1 it is undecided
            if taps.baseband > 0:
                self.notes.append(f"The taps are at baseband: read with DC first {flag}")
            return taps.baseband > 0
        if self._like is not None:
            if not self._like.dc_first or (shows_seams and self._is_ascending(has_gap)):
                return False
            self.notes.append(f"Read with DC first, like the channels {flag}")
            return True
        if taps is None:
            return False
        unsure = "The taps do not show the band's order: read with"
        if taps.plane_waves:
            self.notes.append(
                f"{unsure} DC first, as at baseband; --as-stored takes it as ascending"
            )
        else:
            self.report_notes.append(
                f"{unsure} the lowest frequency first; else --subcarrier-order fft"
            )
        return taps.plane_waves

    def _is_ascending(self, has_gap: bool) -> bool:
        """Whether the values are clearly ascending: put in an FFT's order, they show its seam."""
        rows = torch.fft.ifftshift(self._rows, -1)
        nulls = torch.fft.ifftshift(self.convention.stored_nulls)
        return band.dc_is_first(rows, nulls, has_gap)

    def _undo_rotations(self) -> None:
        """Wi-Fi multiplies whole parts of a wide band by j, -1 or -j. Each round undoes a jump."""
        nulls = self.convention.nulls
        derotation = torch.ones(len(nulls), dtype=self._rows.dtype)
        for _ in range(len(nulls) // band.THRESHOLDS.wifi_channel):
            rotation = band.tone_rotation(self.convention.arranged(self._rows), nulls)
            if rotation is None:
                break
            derotation[rotation.start :] /= rotation.factor
            stored_order = derotation[self.convention.places]
            self.convention = replace(self.convention, derotation=stored_order)
            self.notes.append(
                f"The response jumps at subcarrier {rotation.start}, as Wi-Fi's rotation of tones "
                "makes it; that was undone"
            )

    def _insert_missing_tones(self) -> None:
        # The gap is 0 if there is no seam, and None if no number of tones explains the seam.
        gap = band.missing_tones(self.convention.arranged(self._rows), self.convention.nulls)
        if not gap and self._like is not None and self._like.gap:
            gap = self._like.gap
        if gap is None:
            self.notes.append(
                "The response jumps in mid-band: check --subcarrier-order, or give --tones"
            )
        elif gap:
            stored = torch.ones(self._count + gap, dtype=torch.bool)
            stored[self._count // 2 : self._count // 2 + gap] = False
            self.convention = replace(self.convention, tones=stored.nonzero()[:, 0], gap=gap)
            listed = ",".join(index_ranges(stored))
            self.notes.append(f"{gap} tones are missing in mid-band: read as --tones {listed}")
