"""A report's configuration: what the standard allows, and its bits as fields and a precoder."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require, require_range
from torchcsi.feedback.codebooks.beams import LARGE_PANELS, PANELS, codebook_panel
from torchcsi.feedback.codebooks.fields import Reader
from torchcsi.feedback.codebooks.part1 import Part1, Summary
from torchcsi.feedback.codebooks.type1 import TypeI
from torchcsi.feedback.codebooks.type2 import COMBINATIONS, FREE_DELAYS, TypeII
from torchcsi.feedback.codebooks.type2_search import search

CODEBOOKS = ("type1", *COMBINATIONS)
MOST_SUBBANDS = 37

Bits = str | Sequence[int] | np.ndarray | Tensor


@dataclass(frozen=True, eq=False)
class Report:
    """One report, as `ReportConfig.read` gives it.

    Attributes:
        cqi: the wideband CQI in table 2 (256QAM).
        cqi_offsets: each subband's as sent: 0 for the wideband CQI, 1 for one more, 2 for at least
            two more and 3 for less.
        fields: the precoder's indices under the standard's names, such as "i11". Those of each
            layer are lists, and i17, i24 and i25 are in the order in which they are sent.
        precoder: [subbands, ports, layers] for y = H·w, each column of norm 1/√rank. The Doppler
            codebook has the intervals on an axis before those.
    """

    rank: int
    cqi: int
    cqi_offsets: list[int]
    fields: dict[str, Any]
    precoder: Tensor = field(repr=False)
    indices: Any = field(repr=False)


@dataclass(frozen=True)
class ReportConfig:
    """All that the two ends of a 5G report are told (TS 38.214, 5.2.1.4 and 5.2.2.2).

    Attributes:
        codebook: "type1", "etype2", "doppler" or "port-selection".
        array: the panel, such as "2x8x2" for N1 = 8 and N2 = 2. Port selection uses only its
            number of ports.
        subbands: N3, the precoders in a report. For Type I, one is wideband.
        combination: the standard's paramCombination; Type I has none.
        ranks: those that the user may report, from 1 to 4.
        precoders_a_subband: R, 1 or 2.
        intervals: N4 of the Doppler codebook: 1, 2, 4 or 8.
        window: N of port selection with two delays: 2 or 4.
        cqi_subbands: how many subbands have a CQI of their own; zero for the wideband CQI alone.
    """

    codebook: str
    array: AntennaArray | str
    subbands: int
    combination: int | None = None
    ranks: tuple[int, ...] = (1,)
    precoders_a_subband: int = 1
    intervals: int = 1
    window: int = 2
    cqi_subbands: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "ranks", tuple(sorted(set(np.ravel(self.ranks).tolist()))))
        name, ports = self.codebook, self.panel.num_ports
        require(name in CODEBOOKS, f"codebook is one of {', '.join(CODEBOOKS)}, not {name!r}")
        require(self.ranks and set(self.ranks) <= {1, 2, 3, 4}, "the ranks are from 1 to 4")
        require(max(self.ranks) <= ports, f"{ports} ports cannot send at rank {max(self.ranks)}")
        require_range("subbands", self.subbands, 1 if name == "type1" else 3, MOST_SUBBANDS)
        require_range("cqi_subbands", self.cqi_subbands, 0, MOST_SUBBANDS)
        require(self.precoders_a_subband in (1, 2), "a subband has 1 or 2 precoders")
        require(self.window in (2, 4), "port selection's window is 2 or 4")
        allowed = (1, 2, 4, 8) if name == "doppler" else (1,)
        require(self.intervals in allowed, "only the Doppler codebook has intervals: 1, 2, 4 or 8")
        if name == "type1":
            require(self.combination is None, "Type I has no combinations")
            require(self.precoders_a_subband == 1, "Type I has one precoder a subband")
            return
        require(ports >= 4, f"{name} starts at four ports; for {ports} the standard has type1")
        last = len(COMBINATIONS[name])
        require(self.combination in COMBINATIONS[name], f"{name} has the combinations 1 to {last}")
        if reason := self._barred():
            require(False, f"the standard bars combination {self.combination} of {name} {reason}")

    @cached_property
    def panel(self) -> AntennaArray:
        """The dual-polarised panel that the codebook is for."""
        return codebook_panel(as_array(self.array))

    @property
    def notes(self) -> list[str]:
        """Where this departs from the standard."""
        array, panel, notes = as_array(self.array), self.panel, []
        if array.polarisations == 1:
            notes.append(f"The halves of {array} stand for the two polarisations of {panel}")
        known = (panel.columns, panel.rows) in PANELS + LARGE_PANELS
        if self.codebook == "type1":
            known = (panel.columns, panel.rows) in (*PANELS, (1, 1))
        elif self.codebook == "port-selection":
            known = panel.num_ports in (4, 8, 12, 16, 24, 32, 48, 64)
        if not known:
            notes.append(
                f"The standard has no such codebook for {panel}; its formulas are extended"
            )
        if self.subbands > FREE_DELAYS and self.precoders_a_subband == 1:
            notes.append(f"The standard has over {FREE_DELAYS} precoders only with two a subband")
        return notes

    @cached_property
    def format(self) -> Any:
        """Part 2's layout: a `TypeI` or a `TypeII`."""
        if self.combination is None:
            return TypeI(self.panel, self.subbands)
        sizes = (self.subbands, self.precoders_a_subband, self.intervals, self.window)
        return TypeII(self.codebook, self.combination, self.panel, *sizes)

    @cached_property
    def part1(self) -> Part1:
        return Part1(self.ranks, self.cqi_subbands, self.format.counts(self.ranks))

    @property
    def most_bits(self) -> int:
        """Of part 2, at any allowed rank."""
        return max(map(self.format.most_bits, self.ranks))

    def read(self, part1: Bits, part2: Bits) -> Report:
        """One report's zeros and ones, as text or as arrays. Part 2 may be padded with zeros."""
        first, reader = _bits(part1, "part1"), Reader(_bits(part2, "part2"))
        wanted = self.part1.bits
        require(
            len(first) == wanted, f"this configuration's part 1 has {wanted} bits, not {len(first)}"
        )
        summary = self.part1.read(first)
        indices = self.format.read(summary.rank, summary.count, reader)
        reader.finish()
        layers = self.format.layers(indices)[..., : as_array(self.array).num_ports]
        precoder = torch.from_numpy(layers / summary.rank**0.5).permute(0, 2, 3, 1)
        precoder = precoder if self.codebook == "doppler" else precoder[0]
        return Report(*summary[:3], self.format.fields(indices), precoder, indices)

    def write(self, report: Report) -> tuple[np.ndarray, np.ndarray]:
        """Parts 1 and 2 of a report that `read` gave, as zeros and ones."""
        count, part2 = self.format.write(report.indices)
        return self.part1.write(Summary(report.rank, report.cqi, report.cqi_offsets, count)), part2

    def search(self, target: np.ndarray) -> list[Any]:
        """Each user's indices for the ideal precoders [B, intervals, layers, subbands, ports]."""
        unused = self.panel.num_ports - target.shape[-1]
        target = np.pad(target, [(0, 0)] * 4 + [(0, unused)])
        return (
            self.format.search(target) if self.combination is None else search(self.format, target)
        )

    def _barred(self) -> str | None:
        assert self.combination is not None
        number, ports, high = self.combination, self.panel.num_ports, max(self.ranks) > 2
        size, delays, *_ = COMBINATIONS[self.codebook][number]
        if max(self.ranks) > 2 * self.format.most_a_layer:
            return f"at rank {max(self.ranks)} here, where it has too few coefficients"
        if self.codebook != "port-selection":
            if size > 2 and ports < 8 or size > 4 and ports < 32:
                return f"on {ports} ports"
            if size > 4 and (high or self.precoders_a_subband > 1):
                return "with a rank above 2 or with two precoders a subband"
        elif size * ports % 2 or (number, ports) in ((7, 32), (8, 32), (8, 48), (8, 64)):
            return f"on {ports} ports"
        elif number == 5 and ports == 4 and high:
            return "on 4 ports with a rank above 2"
        elif delays == 1 and self.precoders_a_subband > 1:
            return "with two precoders a subband"
        return None


def _bits(bits: Bits, name: str) -> np.ndarray:
    if isinstance(bits, str):
        bits = [{"0": 0, "1": 1}.get(x, 2) for x in "".join(bits.split())]
    values = bits.numpy(force=True) if isinstance(bits, Tensor) else np.asarray(bits)
    require(
        values.ndim == 1 and np.isin(values, (0, 1)).all(),
        f"{name} must be one row of zeros and ones",
    )
    return values.astype(np.uint8)
