"""The UE's search for the words of one round.

It is in single precision. The gNB never runs it, so it can change without a new format.

This is a beam search (the M-algorithm). A step d lowers the squared error of a residual r by
2·Re(dᴴr) − ‖d‖². Each stage tries every word and phase on each path, and keeps the best paths.
Complex vectors are held as their real and imaginary parts, on which a CPU is much quicker.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.pursuit.arithmetic import single
from torchcsi.feedback.pursuit.network import DENSE_RANKS, ReportNetwork
from torchcsi.feedback.pursuit.payload import PHASE_BITS
from torchcsi.feedback.pursuit.words import Ranking

_TINY = 1e-20
_PHASE_STEP = 2 * math.pi / 2**PHASE_BITS
_COLUMNS = 64  # see `_smallest`


class StageTable(NamedTuple):
    """The words of one stage: first its pulses, and then its D dense words.

    Attributes:
        num_pulses: their number.
        dense: [D, 2, 128 ranks], real and imaginary parts.
        correlator: [2·128, 2·D]; a residual's parts times it give the parts of wᴴr.
        powers: [128, D], |w|².
        gains: [pulses + D].
    """

    num_pulses: int
    dense: Tensor
    correlator: Tensor
    powers: Tensor
    gains: Tensor


class Paths(NamedTuple):
    """For each of n searches, H ways through a round.

    Attributes:
        picks: [n, H, stages].
        steps: [n, H, ranks], the sum of their steps.
    """

    picks: Tensor
    steps: Tensor


def stage_table(network: ReportNetwork, stage: int, width: int) -> StageTable:
    """The words of the `stage` of a round, if it has `width` bits."""
    kind = network.kind
    pulses = kind.pulses_in(width)
    count = kind.words_in(width) - pulses
    dense = single(network.words[stage, :count])
    real, imaginary = dense.unbind(1)
    times_j = torch.stack([-imaginary, real], 1)
    gains = single(network.gains[stage])
    return StageTable(
        num_pulses=pulses,
        dense=dense,
        correlator=torch.cat([dense, times_j]).flatten(1).T,
        powers=(real.square() + imaginary.square()).T,
        gains=torch.cat([gains[:pulses], gains[kind.num_pulses : kind.num_pulses + count]]),
    )


def search_round(
    tables: list[StageTable], ranking: Ranking, residual: Tensor, num_paths: int
) -> Paths:
    """Up to `num_paths` best ways to code `residual` [n, ranks] with one word from each table."""
    shape = single(ranking.shape)
    lengths = single(ranking.lengths)
    moments = torch.stack([shape, shape * lengths[:, :DENSE_RANKS]], 1).square()
    shape = shape[:, None, None]
    row = torch.arange(len(residual), device=residual.device)[:, None]

    start = torch.stack([residual.real, residual.imag], 1)[:, None]
    left = start
    error = start.new_zeros(len(start), 1)
    picks = row.new_zeros(len(start), 1, 0)
    for table in tables:
        # Each word's step is `scale` times its pulse, or times σ∘w.
        norm_square, weighted = (moments @ table.powers).add_(_TINY).unbind(1)
        pulse_lengths = lengths[:, : table.num_pulses]
        scale = torch.cat([pulse_lengths, weighted.sqrt() / norm_square], 1) * table.gains
        energy = torch.cat([pulse_lengths.square(), weighted / norm_square], 1)
        energy = energy * table.gains.square()

        dense = (left[..., :DENSE_RANKS] * shape).flatten(2) @ table.correlator
        correlation = torch.cat([left[..., : table.num_pulses], dense.unflatten(2, (2, -1))], 3)
        errors = torch.addcmul(energy[:, None], _best_phase(correlation), scale[:, None], value=-2)
        error, best = _smallest(errors.add_(error[:, :, None]).flatten(1), num_paths)
        path = best // len(table.gains)
        word = best % len(table.gains)

        real, imaginary = correlation[row, path, :, word].unbind(2)
        phase = torch.atan2(imaginary, real).div_(_PHASE_STEP).round_()
        left = _less_step(left[row, path], table, shape, word, scale.gather(1, word), phase)
        pick = (word << PHASE_BITS) + phase.long() % 2**PHASE_BITS
        picks = torch.cat([picks[row, path], pick[:, :, None]], 2)
    return Paths(picks=picks, steps=torch.complex(*(start - left).unbind(2)))


def _best_phase(correlation: Tensor) -> Tensor:
    """max Re(e^{-jφ}·c) over the eight phases, from the parts [n, H, 2, words] of c."""
    real, imaginary = correlation.abs().unbind(2)
    diagonal = (real + imaginary).mul_(0.5**0.5)
    return torch.maximum(torch.maximum(real, imaginary), diagonal)


def _smallest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` smallest of each row of `values` with their indices, quicker than `topk`.

    With a row laid out in columns, they lie in the `count` columns that have the smallest minima.
    """
    if values.shape[1] % _COLUMNS or values.shape[1] < 8 * _COLUMNS or count > _COLUMNS:
        smallest, place = values.topk(min(count, values.shape[1]), largest=False)
        return smallest, place
    grid = values.unflatten(1, (-1, _COLUMNS))
    columns = grid.amin(1).topk(count, largest=False, sorted=False).indices
    kept = grid.gather(2, columns[:, None].expand(-1, grid.shape[1], -1))
    smallest, place = kept.flatten(1).topk(count, largest=False)
    return smallest, place // count * _COLUMNS + columns.gather(1, place % count)


def _less_step(
    left: Tensor, table: StageTable, shape: Tensor, word: Tensor, scale: Tensor, phase: Tensor
) -> Tensor:
    """The residuals `left` [n, H, 2, ranks], less the steps of the chosen `word` [n, H]."""
    angle = phase * _PHASE_STEP
    factor = torch.stack([angle.cos(), angle.sin()], 2) * scale[:, :, None]
    is_pulse = (word < table.num_pulses)[:, :, None]
    rank = word.clamp(max=left.shape[3] - 1)[:, :, None, None].expand(-1, -1, 2, 1)
    left.scatter_add_(3, rank, -(factor * is_pulse)[..., None])

    cosine, sine = (factor * ~is_pulse)[..., None].unbind(2)
    real, imaginary = (table.dense[(word - table.num_pulses).clamp(min=0)] * shape).unbind(2)
    left_real, left_imaginary = left[..., :DENSE_RANKS].unbind(2)
    left_real.addcmul_(cosine, real, value=-1).addcmul_(sine, imaginary)
    left_imaginary.addcmul_(sine, real, value=-1).addcmul_(cosine, imaginary, value=-1)
    return left
