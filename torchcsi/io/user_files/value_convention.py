"""How a file's stored values become frequency responses, from the user's flags and the values."""

import re
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.multipath import taps_to_response
from torchcsi.channels.options import NUM_SUBCARRIERS
from torchcsi.channels.source import unit_power
from torchcsi.checks import require, require_range
from torchcsi.feedback.codebooks.config import MOST_SUBBANDS
from torchcsi.io.user_files import values
from torchcsi.io.user_files.band import unit_rows
from torchcsi.io.user_files.layout import ArrayLayout
from torchcsi.io.user_files.options import FileOptions

DOMAINS = {
    "subcarrier": "subcarriers",
    "tap": "subcarriers",
    "block": "blocks",
    "subband": "directions",
}
"""What a file holds, by the name of its axis over the band."""


@dataclass(frozen=True)
class TapEvidence:
    """What stored taps show of the order of their FFT.

    Attributes:
        baseband: above 1 if it has DC first, and below -1 if the lowest frequency.
        plane_waves: whether the taps are a physical array's.
    """

    baseband: float
    plane_waves: bool


@dataclass(frozen=True)
class ValueConvention:
    """What the stored values are.

    Attributes:
        holds: "subcarriers", one value per PRB ("blocks"), or "directions" per subband.
        size: the number of stored subcarriers; for taps, the length of their FFT.
        offset: a constant that was added to all values.
        in_beams: whether a DFT was taken over the ports.
        conjugated: whether they are precoders, the conjugates of directions.
        stored_taps: their number, if the values are taps.
        centred: whether tap 0 is in the middle of the taps.
    """

    holds: str
    size: int
    offset: complex = 0j
    in_beams: bool = False
    conjugated: bool = False
    stored_taps: int | None = None
    centred: bool = False
    tap_evidence: TapEvidence | None = None

    @property
    def is_whole_band(self) -> bool:
        """Whether each subcarrier has a value of its own, unlike the FFT of a few taps."""
        return self.stored_taps in (None, self.size)

    def at_ports(self, stored: Tensor) -> Tensor:
        """Stored values [..., M, ·] without their offset, and per port."""
        if self.offset:
            stored = stored - self.offset
        if self.in_beams:
            stored = torch.fft.ifft(stored, dim=-2, norm="ortho")
        return stored

    def response(self, stored: Tensor) -> Tensor:
        """Stored values [..., M, ·] as responses [..., M, size], in the file's own order."""
        stored = self.at_ports(stored)
        if self.centred:
            stored = torch.fft.ifftshift(stored, -1)
        if self.stored_taps is not None:
            stored = taps_to_response(stored, self.size)
        return stored.conj().resolve_conj() if self.conjugated else stored


class ValueInference:
    """Works out a file's `convention`, with a line in `notes` for each conclusion.

    Args:
        sample: [n, M, ·], stored values without NaN.
        num_subcarriers: N, if the user gave it.
        is_own_file: whether torchcsi wrote the file. Its taps are never at baseband.
        like: the convention of a file from the same source. It holds where `sample` shows nothing.
    """

    def __init__(
        self,
        sample: Tensor,
        layout: ArrayLayout,
        options: FileOptions,
        num_subcarriers: int | None,
        is_own_file: bool,
        like: ValueConvention | None,
    ) -> None:
        self.notes: list[str] = []
        self._sample = sample
        self._infers = not options.as_stored
        domain = str(layout.order[-1])
        self.convention = ValueConvention(
            DOMAINS[domain], sample.shape[2], in_beams="beam" in layout.axes
        )
        if self._infers:
            self._find_offset(of_taps=domain == "tap")
        if domain == "tap":
            self._settle_taps(num_subcarriers, like)
            if self._infers and not is_own_file:
                self._weigh_taps()
        self._settle_contents(options.holds, layout.variable.name)
        is_real = sample.any() and not sample.imag.any()
        if self._infers and is_real and domain != "tap" and self.convention.holds != "directions":
            self.notes.append(
                "The response is purely real, which no radio channel is: name the axis complex, or "
                "leave out --variable so that two parts are joined"
            )

    def _find_offset(self, of_taps: bool) -> None:
        if offset := values.constant_offset(self._sample.flatten(0, 1), of_taps):
            self.convention = replace(self.convention, offset=offset)
            self.notes.append(f"Took a constant {offset.real:.4g} off the real and imaginary parts")

    def _settle_taps(self, given_size: int | None, like: ValueConvention | None) -> None:
        count = self._sample.shape[2]
        taps = unit_rows(self._sample.flatten(0, 1) - self.convention.offset)
        size = given_size
        centred = False
        if self._infers and given_size in (None, count) and values.is_centred(taps):
            size = count
            centred = True
            self.notes.append(f"The taps are a whole inverse DFT, centred, so N = {count}")
        elif self._infers and given_size is None and values.wraps_round(taps):
            size = count
            self.notes.append(f"The taps wrap round like a whole inverse DFT, so N = {count}")
        elif like is not None and like.stored_taps == count:
            size = like.size
            centred = like.centred
        if size is None:
            size = max(count, NUM_SUBCARRIERS)
        require_range("num_subcarriers", size, count)
        self.convention = replace(self.convention, size=size, stored_taps=count, centred=centred)

    def _weigh_taps(self) -> None:
        taps = unit_power(self.convention.at_ports(self._sample)).values
        evidence = TapEvidence(values.baseband_evidence(taps), values.shows_plane_waves(taps))
        self.convention = replace(self.convention, tap_evidence=evidence)

    def _settle_contents(self, said: str | None, name: str) -> None:
        """Tells channels from directions, and those from precoders."""
        per_subband = self.convention.holds == "directions"
        if said == "channels":
            require(not per_subband, "the axis subband is for precoders; name it block instead")
            return
        if said is None and not per_subband and not self._has_unit_vectors():
            return
        conjugated = said == "precoders"
        if said is None and self._infers and re.search("precod|beamform", name.lower()):
            conjugated = True
            self.notes.append(
                f"Read {name!r} as precoders w for y = Hw; else pass --holds directions"
            )
        elif said is None:
            self.notes.append(
                "The vectors were taken as directions, which are the conjugates of precoders. If "
                "they are precoders (eigenvectors of H^H H), pass --holds precoders"
            )
        self.convention = replace(self.convention, holds="directions", conjugated=conjugated)

    def _has_unit_vectors(self) -> bool:
        few = self.convention.stored_taps is None and self.convention.size <= MOST_SUBBANDS
        vectors = self._sample - self.convention.offset
        return self._infers and few and values.have_unit_norm(vectors)
