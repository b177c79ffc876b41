"""A report's configuration: what the standard allows, and its bits as fields and a precoder."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import InputError, require, whole_number
from torchcsi.feedback.codebooks.beams import LARGE_PANELS, PANELS, codebook_panel
from torchcsi.feedback.codebooks.combinations import COMBINATIONS
from torchcsi.feedback.codebooks.fields import Reader
from torchcsi.feedback.codebooks.notation import Bits, as_bits
from torchcsi.feedback.codebooks.type1 import TypeIFormat
from torchcsi.feedback.codebooks.type2 import FREE_DELAYS
from torchcsi.feedback.codebooks.type2_format import TypeIIFormat
from torchcsi.feedback.codebooks.type2_search import search
from torchcsi.feedback.cqi_tables import CQI_TABLES, require_cqi_table
from torchcsi.feedback.subbands import either_name
from torchcsi.feedback.uci import Part1, Part1Fields, Pucch

CODEBOOKS = ("type1", *COMBINATIONS)
MOST_SUBBANDS = 37

_PORT_SELECTION_PORTS = (4, 8, 12, 16, 24, 32, 48, 64)
_BARRED_PORT_SELECTIONS = {7: (32,), 8: (32, 48, 64)}  # by combination, the numbers of ports


class ShortPart2(NamedTuple):
    """A part 2 without its group 2, and the size field that part 1 had for it."""

    bits: np.ndarray
    size: int


@dataclass(frozen=True, eq=False)
class Report:
    """One report, as `ReportConfig.read` gives it.

    Attributes:
        cqi: the wideband CQI.
        cqi_offsets: each subband's as sent: 0 for the wideband CQI, 1 for one more, 2 for at least
            two more and 3 for less.
        fields: the PMI's indices under the standard's names, such as "i11". Those of each layer are
            lists, and i17, i24 and i25 are in the order in which they are sent.
        precoder: [subbands, ports, layers] for y = H·w, each column of norm 1/√rank. The Doppler
            codebook has the intervals on an axis before those.
        cqi_table: the table that the CQI refers to.
        pucch: whether the report came in one part, as on PUCCH.
    """

    rank: int
    cqi: int
    cqi_offsets: list[int]
    fields: dict[str, Any]
    precoder: Tensor = field(repr=False)
    indices: Any = field(repr=False)
    cqi_table: int = 2
    pucch: bool = False
    short_part2: ShortPart2 | None = field(default=None, repr=False)

    @property
    def efficiency(self) -> float:
        """The bits per resource element and layer that the wideband CQI stands for."""
        return CQI_TABLES[self.cqi_table].efficiencies[self.cqi]

    @property
    def lacks_group2(self) -> bool:
        """Whether the UE left out the last group of part 2, so that the precoder is coarser."""
        return self.short_part2 is not None


@checks_arguments
@dataclass(frozen=True, init=False)
class ReportConfig:
    """All that the two ends of a 5G report are told (TS 38.214, 5.2.1.4 and 5.2.2.2).

    Args:
        codebook: "type1", "etype2", "doppler" or "port-selection".
        array: the panel, such as "2x8x2" for N1 = 8 and N2 = 2. Port selection uses only its
            number of ports.
        subbands: N3, the precoders in a report. For Type I, one is a wideband PMI.
        combination: the standard's paramCombination; Type I has none.
        ranks: those that the UE may report, from 1 to 4.
        precoders_per_subband: R, 1 or 2. `precoders_a_subband` is another name for it.
        intervals: N4 of the Doppler codebook: 1, 2, 4 or 8.
        window: N of port selection with two delays: 2 or 4.
        cqi_subbands: how many subbands have a CQI of their own; zero for the wideband CQI alone.
        cqi_table: 1 (64QAM) or 2 (256QAM).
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
    cqi_table: int = 2

    def __init__(
        self,
        codebook: str,
        array: AntennaArray | str,
        subbands: int,
        combination: int | None = None,
        ranks: int | Sequence[int] = (1,),
        precoders_a_subband: int = 1,
        intervals: int = 1,
        window: int = 2,
        cqi_subbands: int = 0,
        *,
        cqi_table: int = 2,
        precoders_per_subband: int | None = None,
    ) -> None:
        require(
            codebook in CODEBOOKS, f"codebook is one of {', '.join(CODEBOOKS)}, not {codebook!r}"
        )
        require_cqi_table(cqi_table)
        require(window in (2, 4), "port selection's window is 2 or 4")
        allowed_intervals = (1, 2, 4, 8) if codebook == "doppler" else (1,)
        require(
            intervals in allowed_intervals, "only the Doppler codebook has intervals: 1, 2, 4 or 8"
        )
        distinct_ranks = set(np.ravel(ranks).tolist())
        require(distinct_ranks and distinct_ranks <= {1, 2, 3, 4}, "the ranks are from 1 to 4")
        fewest_subbands = 1 if codebook == "type1" else 3
        per_subband = either_name(precoders_per_subband, precoders_a_subband)
        vars(self).update(
            codebook=codebook,
            array=array,
            subbands=whole_number("subbands", subbands, fewest_subbands, MOST_SUBBANDS),
            combination=combination,
            ranks=tuple(sorted(int(rank) for rank in distinct_ranks)),
            precoders_a_subband=whole_number("precoders_per_subband", per_subband, 1, 2),
            intervals=int(intervals),
            window=int(window),
            cqi_subbands=whole_number("cqi_subbands", cqi_subbands, 0, MOST_SUBBANDS),
            cqi_table=cqi_table,
        )
        self._require_allowed()

    @property
    def precoders_per_subband(self) -> int:
        """R."""
        return self.precoders_a_subband

    @cached_property
    def panel(self) -> AntennaArray:
        """The dual-polarised panel that the codebook is for."""
        return codebook_panel(as_array(self.array))

    @property
    def notes(self) -> list[str]:
        """Where this departs from the standard."""
        array = as_array(self.array)
        panel = self.panel
        if self.codebook == "type1":
            is_standard = (panel.columns, panel.rows) in (*PANELS, (1, 1))
        elif self.codebook == "port-selection":
            is_standard = panel.num_ports in _PORT_SELECTION_PORTS
        else:
            is_standard = (panel.columns, panel.rows) in PANELS + LARGE_PANELS

        notes = []
        if array.polarisations == 1:
            notes.append(f"The halves of {array} stand for the two polarisations of {panel}")
        if not is_standard:
            notes.append(
                f"The standard has no such codebook for {panel}; its formulas are extended"
            )
        if self.subbands > FREE_DELAYS and self.precoders_per_subband == 1:
            notes.append(f"The standard has over {FREE_DELAYS} precoders only with two per subband")
        return notes

    @cached_property
    def format(self) -> Any:
        """Writes and reads part 2: a `TypeIFormat` or a `TypeIIFormat`."""
        if self.combination is None:
            return TypeIFormat(self.panel, self.subbands)
        return TypeIIFormat(
            family=self.codebook,
            combination=self.combination,
            panel=self.panel,
            subbands=self.subbands,
            precoders_per_subband=self.precoders_per_subband,
            intervals=self.intervals,
            port_window=self.window,
        )

    @cached_property
    def part1(self) -> Part1:
        """Writes and reads part 1."""
        return Part1(self.ranks, self.cqi_subbands, self.format.num_sizes(self.ranks))

    @property
    def most_bits(self) -> int:
        """Of part 2, at any allowed rank."""
        return max(self.format.most_bits(rank) for rank in self.ranks)

    def read(self, part1: Bits, part2: Bits | None = None) -> Report:
        """Decodes one report.

        Each part is zeros and ones as text or as an array, `bytes` that are sent from their most
        significant bit on, or a modem's number that is sent from its least significant bit on.

        Args:
            part1: part 1 on PUSCH. Without a part 2, it is a whole wideband report on PUCCH.
            part2: it may be padded with zeros, and may lack its group 2.
        """
        on_pucch = part2 is None
        if part2 is None:
            part1, part2 = self._split_pucch(part1)
        first = as_bits(part1, "part 1", self.part1.bits)
        if len(first) != self.part1.bits:
            raise InputError(
                f"this configuration's part 1 has {self.part1.bits} bits, not {len(first)}"
            )
        summary = self.part1.read(torch.from_numpy(first)[None])
        rank = int(summary.rank)
        size = int(summary.size)
        second = as_bits(part2, "part 2", sum(self.format.group_lengths(rank, size)))
        pmi, fields, short_part2 = self._read_part2(rank, size, second)
        return Report(
            rank=rank,
            cqi=int(summary.cqi),
            cqi_offsets=summary.cqi_offsets[0].tolist(),
            fields=fields,
            precoder=self._precoder(pmi),
            indices=pmi,
            cqi_table=self.cqi_table,
            pucch=on_pucch,
            short_part2=short_part2,
        )

    def write(self, report: Report) -> tuple[np.ndarray, np.ndarray]:
        """Parts 1 and 2 of a report that `read` gave, as zeros and ones.

        A report on PUCCH is all in the first part, and the second is empty.
        """
        if report.short_part2 is None:
            size, part2 = self.format.write(report.indices)
        else:
            size = report.short_part2.size
            part2 = report.short_part2.bits.copy()
        fields = Part1Fields(
            rank=torch.tensor([report.rank]),
            cqi=torch.tensor([report.cqi]),
            cqi_offsets=torch.tensor([report.cqi_offsets], dtype=torch.long),
            size=torch.tensor([size]),
        )
        part1 = self.part1.write(fields)
        if report.pucch:
            payload = self._pucch.join(part1, torch.from_numpy(part2)[None])
            return payload[0].numpy(), part2[:0]
        return part1[0].numpy(), part2

    def search(self, target: np.ndarray) -> list[Any]:
        """Each UE's PMI for its ideal precoders, [B, intervals, layers, subbands, ports]."""
        unused_ports = self.panel.num_ports - target.shape[-1]
        target = np.pad(target, [(0, 0)] * 4 + [(0, unused_ports)])
        if self.codebook == "type1":
            return self.format.search(target)
        return search(self.format, target)

    @cached_property
    def _pucch(self) -> Pucch:
        require(
            self.codebook == "type1" and self.subbands == 1 and self.cqi_subbands == 0,
            "part 2 is missing; only Type I with a wideband PMI and CQI is sent in one part",
        )
        return Pucch(tuple(self.format.most_bits(rank) for rank in self.ranks))

    def _split_pucch(self, payload: Bits) -> tuple[Tensor, Tensor]:
        """A report on PUCCH as the two parts that it would have on PUSCH."""
        length = self._pucch.bits
        bits = as_bits(payload, "a report on PUCCH", length)
        require(
            len(bits) == length,
            f"a report on PUCCH has {length} bits in this configuration, not {len(bits)}; "
            "check the array and the allowed ranks, or pass part 2 if it is from PUSCH",
        )
        part1, part2 = self._pucch.split(torch.from_numpy(bits)[None])
        return part1[0], part2[0]

    def _read_part2(
        self, rank: int, size: int, bits: np.ndarray
    ) -> tuple[Any, dict[str, Any], ShortPart2 | None]:
        """The PMI and its fields. If the bits are no whole part 2, they may lack group 2."""
        group0, group1, group2 = self.format.group_lengths(rank, size)
        reader = Reader(bits)
        try:
            pmi = self.format.read(rank, size, reader)
            reader.finish()
            return pmi, self.format.fields(pmi), None
        except InputError as error:
            refusal = error

        kept = group0 + group1
        if group2 and len(bits) >= kept and not bits[kept:].any():
            pmi, fields = self.format.read_without_group2(rank, size, Reader(bits))
            return pmi, fields, ShortPart2(bits[:kept], size)
        if group0 <= len(bits) < kept and not bits[group0:].any():
            raise InputError(
                f"part 2 has only its group 0, of {group0} bits; without group 1 and group 2 it "
                "gives no precoder"
            )
        if len(bits) < kept + group2:
            shortened = f", or {kept} without group 2" if group2 else ""
            raise InputError(
                f"{refusal}; part 2 has {len(bits)} bits, but needs {kept + group2}{shortened}"
            )
        raise refusal

    def _precoder(self, pmi: Any) -> Tensor:
        """[subbands, ports, layers], after an axis of intervals for the Doppler codebook."""
        layers = torch.from_numpy(self.format.layers(pmi))
        ports = as_array(self.array).num_ports
        if ports < self.panel.num_ports:
            layers = torch.nn.functional.normalize(layers[..., :ports], dim=-1)
        precoder = layers.permute(0, 2, 3, 1) / pmi.rank**0.5
        return precoder if self.codebook == "doppler" else precoder[0]

    def _require_allowed(self) -> None:
        """Refuse what the standard does not have."""
        name = self.codebook
        ports = self.panel.num_ports
        require(max(self.ranks) <= ports, f"{ports} ports cannot send at rank {max(self.ranks)}")
        if name == "type1":
            require(self.combination is None, "Type I has no combinations")
            require(self.precoders_per_subband == 1, "Type I has one precoder per subband")
            return
        require(ports >= 4, f"{name} starts at four ports; for {ports} the standard has type1")
        last = len(COMBINATIONS[name])
        require(self.combination in range(1, last + 1), f"{name} has the combinations 1 to {last}")
        reason = self._why_barred()
        require(not reason, f"the standard bars combination {self.combination} of {name} {reason}")

    def _why_barred(self) -> str | None:
        assert self.combination is not None
        parameters = COMBINATIONS[self.codebook][self.combination]
        ports = self.panel.num_ports
        highest_rank = max(self.ranks)
        if highest_rank > 2 * self.format.most_per_layer:
            return f"at rank {highest_rank} here, where it has too few coefficients"

        if self.codebook == "port-selection":
            kept_ports = parameters.beams * ports
            if kept_ports % 2 or ports in _BARRED_PORT_SELECTIONS.get(self.combination, ()):
                return f"on {ports} ports"
            if self.combination == 5 and ports == 4 and highest_rank > 2:
                return "on 4 ports with a rank above 2"
            if parameters.low_rank_delays == 1 and self.precoders_per_subband > 1:
                return "with two precoders per subband"
            return None

        fewest_ports = {2: 4, 4: 8, 6: 32}[int(parameters.beams)]
        if ports < fewest_ports:
            return f"on {ports} ports"
        if parameters.beams == 6 and (highest_rank > 2 or self.precoders_per_subband > 1):
            return "with a rank above 2 or with two precoders per subband"
        return None
