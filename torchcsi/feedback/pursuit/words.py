"""From a pick to the step that it adds, on atoms that are ranked by their expected error.

For the atom at place r of the ranking, the network gives a standard deviation of its error and a
step length pᵣ. The *shape* σᵣ is that deviation over the first atom's, raised to a learned power.
With a word w and a phase φ, the step is

    d = gain · e^{jφ} · u · √(Σ|uᵣ|²·pᵣ²),   where u = σ∘w / ‖σ∘w‖.

So σ tilts the word towards the atoms that are least known, and the step is as long as the error
that is expected along it. A pulse is a word with a single 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.pursuit.arithmetic import constant, exp2, normalised, power, root, rounded
from torchcsi.feedback.pursuit.network import DENSE_RANKS, ReportNetwork
from torchcsi.feedback.pursuit.payload import PHASE_BITS

_DIAGONAL = constant(0.5**0.5)
_COSINES = (1.0, _DIAGONAL, 0.0, -_DIAGONAL, -1.0, -_DIAGONAL, 0.0, _DIAGONAL)
_PHASES = tuple(complex(_COSINES[k], _COSINES[k - 2]) for k in range(2**PHASE_BITS))


class Ranking(NamedTuple):
    """The atoms with the largest expected errors, largest first, for any leading axes.

    Attributes:
        atoms: [..., ranks], their indices. Each pulse has a rank, but a small panel has fewer.
        shape: [..., 128], σ, which is 1 for the first. Missing atoms have 0.
        lengths: [..., pulses], p.
    """

    atoms: Tensor
    shape: Tensor
    lengths: Tensor


def rank_atoms(network: ReportNetwork, log_deviation: Tensor, log_length: Tensor) -> Ranking:
    """The ranking by `log_deviation` [..., N atoms]; `log_length` is log₂ p."""
    count = log_deviation.shape[-1]
    pulses = network.kind.num_pulses
    # An offset far below the grid breaks ties, which libraries would break in different ways.
    index = torch.arange(count, device=log_deviation.device, dtype=log_deviation.dtype)
    keys = log_deviation.detach() - index * 2.0**-36
    atoms = keys.topk(min(count, pulses)).indices
    leading = log_deviation.gather(-1, atoms[..., :DENSE_RANKS])
    shape = exp2((leading - leading[..., :1]) * network.sharpness)
    lengths = exp2(log_length.gather(-1, atoms))
    return Ranking(atoms, padded(shape, DENSE_RANKS), padded(lengths, pulses))


def padded(values: Tensor, size: int) -> Tensor:
    """`values` with zeros that fill the last axis to `size`."""
    missing = size - values.shape[-1]
    return torch.nn.functional.pad(values, (0, missing)) if missing else values


def step_of(network: ReportNetwork, ranking: Ranking, picks: Tensor, widths: list[int]) -> Tensor:
    """The sum [B, V, ranks] of a round's `picks` [B, V, stages], which have `widths` bits."""
    kind = network.kind
    number = picks >> PHASE_BITS
    pulses = picks.new_tensor([kind.pulses_in(width) for width in widths])
    is_pulse = number < pulses
    stage = torch.arange(len(widths), device=picks.device)

    dense_number = (number - pulses).clamp(min=0)
    table_row = stage * kind.num_dense + dense_number
    parts = network.words.flatten(0, 1).index_select(0, table_row.flatten())
    parts = rounded(parts.unflatten(0, picks.shape) * ranking.shape[:, :, None, None])
    dense = padded(normalised(torch.complex(*parts.unbind(-2)), -1), kind.num_pulses)
    pulse = number[..., None] == torch.arange(kind.num_pulses, device=picks.device)
    unit = torch.where(is_pulse[..., None], pulse.to(dense.dtype), dense)

    expected = root(power(rounded(unit * ranking.lengths[:, :, None])).sum(-1))
    gain = network.gains[stage, torch.where(is_pulse, number, kind.num_pulses + dense_number)]
    phase = unit.new_tensor(_PHASES)[picks & (2**PHASE_BITS - 1)]
    factor = rounded(phase * rounded(gain * expected))
    return rounded((unit * factor[..., None]).sum(2))
