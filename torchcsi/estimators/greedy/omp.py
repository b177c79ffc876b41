"""Orthogonal matching pursuit, for one user or jointly for several."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.checks import require, require_memory
from torchcsi.estimators.base import Estimate, SlotEstimator, checked_sparsity
from torchcsi.sensing.operator import PilotOperator
from torchcsi.solvers.entrywise import EntrywiseGram
from torchcsi.tensors import abs2, energy

_GROWTH = 16  # rows added to the factor at once: fewer copy more often, more multiply zeros
_ROUNDING = 64  # times the precision: the share of y's energy that a perfect fit seems to leave
_NEAR = 0.25  # share of a column's energy outside the span of the chosen ones
_HUGE = 1e18  # a column's squared length that takes it out of every later solve


@dataclass(frozen=True, kw_only=True, eq=False)
class OMP(SlotEstimator):
    """OMP on single coefficients. Call it with (y [..., P], theta).

    Each step adds the coefficient with the largest |Θᴴ(y - Θx)|, and fits x by least squares on
    those chosen (Tropp and Gilbert, IEEE Transactions on Information Theory, 2007).

    With `num_users` above one it is J-OMP, after Rao and Lau (2014): `y` is [..., U users, P],
    the users first pick their common coefficients together, by summed correlation energy, and
    then each goes on alone.

    Attributes:
        sparsity: non-zero coefficients of each channel; a number or a tensor [...].
        num_users: U.
        common_sparsity: coefficients that all U users share; broadcasts to [..., U].
    """

    sparsity: int | Tensor
    num_users: int = 1
    common_sparsity: int | Tensor = 0

    def _side_information(self, y: Tensor, theta: PilotOperator) -> list[Tensor]:
        require(
            self.num_users == 1 or y.shape[-2:-1] == (self.num_users,),
            f"y must be [..., {self.num_users} users, P], not {list(y.shape)}",
        )
        limit = theta.num_taps * theta.num_antennas
        return [checked_sparsity(k, y, limit) for k in (self.sparsity, self.common_sparsity)]

    def _chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        return self.num_users * max(1, min(2**27 // theta.num_pilots**2, 256) // self.num_users)

    def _estimate(self, y: Tensor, theta: PilotOperator, scale: Tensor, *known: Tensor) -> Estimate:
        gram = EntrywiseGram(theta.antenna_gram)
        # Longest pursuits first, so that those still running are a leading slice.
        steps, order = known[0].clamp(max=theta.num_pilots).sort(descending=True)
        group, common = order // self.num_users, known[1][order]
        depth, num_common = int(steps[0]), int(common.max())
        require_memory("OMP's factor", len(y) * depth**2 * y.itemsize)
        correlation = gram.correlate(y[order])[..., 0]
        x = torch.zeros_like(correlation)
        chosen = steps.new_zeros(len(y), depth + _GROWTH)
        left = energy(y[order])[:, None]
        exhausted = _ROUNDING * gram.eps * left
        # Cholesky factor of the chosen columns' Gram matrix, a row a step. It grows in strides,
        # because a solve with a slice of a larger matrix would copy it.
        factor, running = y.new_zeros(len(y), 0, 0), steps.tolist()
        for k in range(depth):
            while running[-1] <= k:
                running.pop()
            live = len(running)
            if k % _GROWTH == 0:
                factor = torch.nn.functional.pad(factor[:live], (0, _GROWTH, 0, _GROWTH))
                factor.diagonal(dim1=1, dim2=2)[:, k:] = 1
            gradient = correlation[:live] - gram.product(x[:live])
            scores = abs2(gradient)
            if k < num_common:
                shares = scores / scores.sum(1, keepdim=True).clamp(min=1e-30)
                pooled = torch.zeros_like(x.real).index_add_(0, group[:live], shares)
                scores = torch.where(common[:live, None] > k, pooled[group[:live]], scores)
            pick = scores.scatter_(1, chosen[:live, :k], -1).max(1, keepdim=True).indices
            chosen[:live, k : k + 1] = pick
            picks, lower = chosen[:live, : factor.shape[1]], factor[:live]
            cross = gram.entries(picks, pick)
            overlap = torch.linalg.solve_triangular(lower, cross[..., None], upper=False)[:, :k, 0]
            fresh = cross[:, k : k + 1].real - energy(overlap)[:, None]
            # A column inside the span of the others adds nothing; one near it, after a perfect
            # fit, only amplifies rounding.
            doubtful = left[:live] < exhausted[:live]
            useful = fresh > torch.where(
                doubtful, _NEAR * gram.blocks.mean_power, 16 * gram.least_ridge
            )
            length = fresh.where(useful, _HUGE).sqrt()
            lower[:, k, :k], lower[:, k, k : k + 1] = overlap.conj(), length
            found = gradient.gather(1, pick) * (useful / length)
            left[:live] -= abs2(found)
            unit = torch.zeros_like(cross)
            unit[:, k : k + 1] = found.conj()
            step = torch.linalg.solve_triangular(lower, unit[:, None], upper=False, left=False)
            x[:live].scatter_add_(1, picks, step[:, 0].conj().resolve_conj())
        restore = order.argsort()
        channel = gram.to_antennas(x[restore])
        return Estimate(channel, (channel != 0).any(-2), steps[restore])
