"""The pursuit itself: one report of several layers, at the UE or at the gNB.

For each layer, both ends

1. predict the report x from their memory;
2. in each round, let the network rank the atoms by their expected error, and add the round's words
   to x;
3. update the memory with x.

The two ends run the same code, and differ only in their `Picker`: the UE searches for the words,
and the gNB reads them from the payload.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcsi.feedback.pursuit import memory as slots
from torchcsi.feedback.pursuit.arithmetic import clamped, power, quotient, root, rounded
from torchcsi.feedback.pursuit.atoms import Atoms
from torchcsi.feedback.pursuit.basis import Basis, tracked, turned_to
from torchcsi.feedback.pursuit.features import round_features
from torchcsi.feedback.pursuit.geometry import Geometry
from torchcsi.feedback.pursuit.memory import (
    PursuitState,
    Recollection,
    no_recollection,
    possible_levels,
    recall,
    remember,
)
from torchcsi.feedback.pursuit.network import PursuitNetwork, ReportNetwork
from torchcsi.feedback.pursuit.payload import FIRST, LATER, LayerFormat, LayerReport
from torchcsi.feedback.pursuit.prediction import LARGEST_ENTRY, Prediction, predict
from torchcsi.feedback.pursuit.search import StageTable, stage_table
from torchcsi.feedback.pursuit.words import Ranking, rank_atoms, step_of

_LARGEST_STEP = 2.0  # along one atom
_LARGEST_NORM = 1.25  # of a subband in the memory, where the target has 1
_ABSENT = -32.0  # log₂ of the deviation of a guide that does not exist

# Where the network's outputs start from, in log₂. It only has to learn the difference.
_DEVIATION_OFFSET = -4.5
_LENGTH_OFFSET = 1.0


class RoundStart(NamedTuple):
    """What a picker is told at the start of a round.

    Attributes:
        number: of the round.
        is_last: whether only one survivor may be left after it.
        total: [B, V survivors, P, K, S], the reports so far.
        ranking: with the axes [B, V, grids].
        tables: gives the words of the round's stages.
    """

    number: int
    is_last: bool
    total: Tensor
    atoms: Atoms
    ranking: Ranking
    tables: Callable[[], list[StageTable]]


class Choice(NamedTuple):
    """A round's V survivors: each one's parent [B, V], grid [B, V] and picks [B, V, stages]."""

    parents: Tensor
    grid: Tensor
    picks: Tensor


class Picker(Protocol):
    """Where one layer's report comes from."""

    def beam(self) -> Tensor:
        """The index [B] of the strongest oversampled beam and polarisation."""

    def level(self, basis: Basis, past: Recollection, levels: Tensor) -> Tensor:
        """The index [B] into `levels` [B, 4]. The layer will be coded in `basis`."""

    def words(self, start: RoundStart) -> Choice:
        """How the survivors go on."""


class Round(NamedTuple):
    """What training needs of a round.

    Attributes:
        before: [B, V, P, K, S], the reports that the round started from.
        log_deviation: [B, V, grids, N atoms], log₂ of the error that the network expected.
    """

    before: Tensor
    log_deviation: Tensor


class Refinement(NamedTuple):
    """A layer after its last round.

    Attributes:
        total: [B, P, K beams, S], the decoded layer.
        fields: as `LayerReport.rounds`.
        log_deviation: [B, N atoms] on grid 0, before the last round.
        rounds: for training.
    """

    total: Tensor
    fields: list[Tensor]
    log_deviation: Tensor
    rounds: list[Round]


class CodedLayer(NamedTuple):
    """One layer's `report` as it is sent, and for training its `atoms` and `refinement`."""

    report: LayerReport
    atoms: Atoms
    refinement: Refinement


class Pursuit:
    """The algorithm for one panel, number of subbands and payload per layer.

    It is exact if `network` and `geometry` are in double precision. It keeps tables of the
    network's words, so build a new one when they change.
    """

    def __init__(self, network: PursuitNetwork, geometry: Geometry, bits: int) -> None:
        self.network = network
        self.geometry = geometry
        self.bits = bits
        self._opening = LayerFormat(FIRST, bits, geometry.beam_bits)
        self._first = LayerFormat(FIRST, bits, 0)
        self._later = LayerFormat(LATER, bits, 0)
        self._tables: dict[tuple[object, ...], StageTable] = {}

    def format_of(self, layer: int, known_layers: int) -> LayerFormat:
        """That of a `layer`, for UEs that have reported up to `known_layers` layers before."""
        if layer < known_layers:
            return self._later
        return self._opening if layer == 0 else self._first

    def run(
        self, state: PursuitState, known_layers: int, pickers: Sequence[Picker]
    ) -> tuple[list[CodedLayer], PursuitState]:
        """A report with one layer for each of the `pickers`, and the state after it."""
        geometry = self.geometry
        basis = state.basis
        beam = torch.zeros_like(state.layers[0].num_reports, dtype=torch.long)
        if known_layers == 0:
            beam = pickers[0].beam()
            basis = turned_to(basis, geometry, beam)
        memories = list(state.layers)
        pasts = [recall(memory, basis.beams, geometry) for memory in memories[: len(pickers)]]

        # Each layer's neighbour is the one below, just coded. The first layer's is the one above.
        neighbour = pasts[1] if len(pasts) > 1 else no_recollection(pasts[0])
        lower: list[Tensor] = []
        coded = []
        for layer, (picker, past) in enumerate(zip(pickers, pasts, strict=True)):
            layout = self.format_of(layer, known_layers)
            network = self.network.of_kind(layout.kind)
            levels = possible_levels(past.memory)
            level_index = picker.level(basis, past, levels)
            level = levels.gather(1, level_index[:, None])[:, 0]
            prediction = predict(
                network,
                geometry,
                basis,
                own=past,
                neighbour=neighbour,
                lower=lower,
                level=level,
                bits=self.bits,
            )
            refinement = self._refine(network, layout, prediction, level, picker)

            with torch.no_grad():
                lower.append(self._limited(refinement.total))
                memories[layer] = remember(
                    past,
                    geometry,
                    basis.beams,
                    report=lower[-1],
                    prediction=prediction.total[:, 0],
                    log_deviation=refinement.log_deviation,
                    level=level,
                )
                if layer + 1 < len(pickers):
                    neighbour = recall(memories[layer], basis.beams, geometry)
            report = LayerReport(beam=beam, level=level_index, rounds=refinement.fields)
            coded.append(CodedLayer(report=report, atoms=prediction.atoms, refinement=refinement))

        reports = [memory.signals[:, slots.REPORT] for memory in memories[: len(pickers)]]
        basis = tracked(basis, torch.cat(reports, 1))
        return coded, PursuitState(basis=basis, layers=tuple(memories))

    def _refine(
        self,
        network: ReportNetwork,
        layout: LayerFormat,
        prediction: Prediction,
        level: Tensor,
        picker: Picker,
    ) -> Refinement:
        """Add the words of all rounds to the `prediction`."""
        atoms = prediction.atoms
        has_guide = (atoms.guides != 0).flatten(2, 3).any(2).flatten(1)
        exists = torch.nn.functional.pad(has_guide, (atoms.guides[0, 0].numel(), 0), value=True)
        offset = rounded(level * 0.5)[:, None, None, None] + _DEVIATION_OFFSET
        user = torch.arange(len(level), device=level.device)[:, None]

        total = prediction.total
        last_step = level.new_zeros(len(level), 1)
        fields = user.new_zeros(len(level), 1, 0)
        rounds = []
        for number, widths in enumerate(layout.rounds):
            features = round_features(
                self.geometry,
                atoms,
                total=total,
                added=total - prediction.total,
                last_step=last_step,
                widths_so_far=layout.rounds[: number + 1],
            )
            deviation, length = network.per_round(features, prediction.context)
            log_deviation = torch.where(exists[:, None, None], deviation + offset, _ABSENT)
            ranking = rank_atoms(network, log_deviation, log_deviation + length + _LENGTH_OFFSET)
            rounds.append(Round(before=total, log_deviation=log_deviation))

            is_last = number + 1 == len(layout.rounds)
            tables = partial(self._stage_tables, network, widths)
            choice = picker.words(RoundStart(number, is_last, total, atoms, ranking, tables))
            ranking = Ranking(*(field[user, choice.parents, choice.grid] for field in ranking))
            step = clamped(step_of(network, ranking, choice.picks, widths), _LARGEST_STEP)
            amounts = step.new_zeros(*step.shape[:2], log_deviation.shape[3])
            amounts = amounts.scatter(2, ranking.atoms, step[..., : ranking.atoms.shape[2]])
            if total.shape[1] > 1:
                total = total[user, choice.parents]
            total = clamped(total + atoms.synthesise(amounts, choice.grid), LARGEST_ENTRY)
            last_step = power(step.detach()).sum(2)
            earlier = fields[user, choice.parents]
            fields = torch.cat([earlier, choice.grid[:, :, None], choice.picks], 2)

        sizes = [1 + len(widths) for widths in layout.rounds]
        return Refinement(
            total=total[:, 0],
            fields=list(fields[:, 0].split(sizes, 1)),
            log_deviation=log_deviation[user, choice.parents, 0][:, 0],
            rounds=rounds,
        )

    def _stage_tables(self, network: ReportNetwork, widths: list[int]) -> list[StageTable]:
        tables = []
        for stage, width in enumerate(widths):
            key = (network.kind, network.words.device, stage, width)
            if key not in self._tables:
                self._tables[key] = stage_table(network, stage, width)
            tables.append(self._tables[key])
        return tables

    def _limited(self, total: Tensor) -> Tensor:
        """`total` [B, P, K, S], scaled down in subbands whose norm is well above the target's."""
        norm = root(power(total).sum((1, 2), keepdim=True))
        limit = torch.full_like(norm, _LARGEST_NORM * self.geometry.subband_norm)
        return rounded(total * quotient(limit, norm).clamp(max=1))
