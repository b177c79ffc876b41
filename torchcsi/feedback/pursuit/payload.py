"""The bits of one layer's report.

| field | bits | when |
|---|---|---|
| beam | 10 on a 2x8x2 panel | only in the first layer of a UE's first report |
| level | 2 | always |
| for each round: a grid | 2 | only in a layer's first report |
| for each stage of that round: a pick | up to 11 in a first report, and 12 later | always |

Each field has its highest bit first. Every string of bits is a valid report, and no entropy coder
is needed.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

LEVEL_BITS = 2
PHASE_BITS = 3
LEAST_BITS = 32  # leaves each stage a choice of words beside the largest header


@dataclass(frozen=True, kw_only=True)
class ReportKind:
    """The sizes in which a layer's first report differs from its later ones.

    Attributes:
        grid_bits: with which each round chooses among shifted grids of beams and delays.
        stage_bits: the most of one pick.
        num_pulses: the words that are a single atom, one for each of the first places of the
            ranking. A round cannot move along an atom that is further down.
        longest_round: in stages.
    """

    grid_bits: int
    stage_bits: int
    num_pulses: int
    longest_round: int

    @property
    def num_grids(self) -> int:
        return 1 << self.grid_bits

    @property
    def num_dense(self) -> int:
        """The words that spread over many atoms."""
        return self.words_in(self.stage_bits) - self.num_pulses

    def words_in(self, width: int) -> int:
        """The number of words in a stage of `width` bits.

        A stage below `stage_bits` uses only the start of the pulses and of the dense words.
        """
        return 1 << (width - PHASE_BITS)

    def pulses_in(self, width: int) -> int:
        """How many of those words are pulses."""
        return self.num_pulses >> (self.stage_bits - width)


FIRST = ReportKind(grid_bits=2, stage_bits=11, num_pulses=128, longest_round=4)
LATER = ReportKind(grid_bits=0, stage_bits=12, num_pulses=192, longest_round=6)

# The network runs once per round. In a first report each early pick tells it a lot.
_FIRST_ROUNDS = (1, 1, 1, 1, 1, 2, 2, 3, 3, 3)
_MOST_NARROWING = 3  # bits, of a stage in a later report


class LayerReport(NamedTuple):
    """What B UEs send for one layer, as integers.

    Attributes:
        beam: [B], the strongest oversampled DFT beam and polarisation; 0 if it is not sent.
        level: [B], how the error of the last report compares with the one before.
        rounds: for each round [B, 1 + stages]: its grid, and then its picks. A pick is a word's
            number times 8 plus its phase.
    """

    beam: Tensor
    level: Tensor
    rounds: list[Tensor]


class LayerFormat:
    """How the `bits` of one layer are spent, if `beam_bits` of them name a beam.

    Attributes:
        rounds: for each round, the bits of each of its stages.
    """

    def __init__(self, kind: ReportKind, bits: int, beam_bits: int) -> None:
        self.kind = kind
        self.rounds = _share_bits(kind, bits - beam_bits - LEVEL_BITS)
        widths = [beam_bits, LEVEL_BITS]
        for stages in self.rounds:
            widths += [kind.grid_bits, *stages]
        self._num_fields = len(widths)
        # For each bit, the field that it belongs to and its place in that field.
        self._fields = [field for field, width in enumerate(widths) for _ in range(width)]
        self._places = [place for width in widths for place in reversed(range(width))]

    def pack(self, report: LayerReport) -> Tensor:
        """The report as zeros and ones [B, bits]."""
        values = torch.cat([report.beam[:, None], report.level[:, None], *report.rounds], 1)
        fields, places = values.new_tensor([self._fields, self._places])
        return ((values[:, fields] >> places) & 1).to(torch.uint8)

    def unpack(self, payload: Tensor) -> LayerReport:
        """The inverse of `pack`."""
        payload = payload.long()
        fields, places = payload.new_tensor([self._fields, self._places])
        values = payload.new_zeros(len(payload), self._num_fields)
        values = values.index_add(1, fields, payload << places)
        rounds = values[:, 2:].split([1 + len(stages) for stages in self.rounds], 1)
        return LayerReport(beam=values[:, 0], level=values[:, 1], rounds=list(rounds))


def _share_bits(kind: ReportKind, bits: int) -> list[list[int]]:
    """The widths of the fewest stages that can hold `bits`, in rounds."""
    for stages in itertools.count(1):
        lengths = _first_rounds(stages) if kind == FIRST else _later_rounds(stages)
        for_picks = bits - kind.grid_bits * len(lengths)
        if for_picks <= kind.stage_bits * stages:
            break
    share = _even_parts if kind == FIRST else _full_stages_first
    widths = iter(share(for_picks, stages))
    return [list(itertools.islice(widths, length)) for length in lengths]


def _first_rounds(stages: int) -> list[int]:
    planned = itertools.chain(_FIRST_ROUNDS, itertools.repeat(FIRST.longest_round))
    lengths: list[int] = []
    while sum(lengths) < stages:
        lengths.append(min(next(planned), stages - sum(lengths)))
    return lengths


def _later_rounds(stages: int) -> list[int]:
    """Two rounds up to 8 stages, and one more for every further 6."""
    count = min(stages, -(-(stages + 4) // LATER.longest_round))
    return _even_parts(stages, count)[::-1]


def _full_stages_first(total: int, count: int) -> list[int]:
    """Widths of a later report that add up to `total`. Only the last few are below the most.

    Only a full stage has pulses beyond the ranks of the dense words. Without those, errors build up
    along atoms that the network never ranks highly.
    """
    widths = [LATER.stage_bits] * count
    for index in reversed(range(count)):
        widths[index] -= min(sum(widths) - total, _MOST_NARROWING)
    return widths


def _even_parts(total: int, count: int) -> list[int]:
    """`count` whole numbers that add up to `total`, the larger ones first."""
    return [total // count + (index < total % count) for index in range(count)]
