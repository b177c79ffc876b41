"""Orthogonal matching pursuit, for one user or jointly for several."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_memory
from torchcsi.estimators.base import Estimate, SlotEstimator, checked_sparsity
from torchcsi.sensing.operator import PilotOperator
from torchcsi.solvers.entrywise import EntrywiseGram
from torchcsi.tensors import abs2, energy

_GROWTH = 16  # rows added to the factor at once: fewer copy more often, more multiply zeros
_ROUNDING = 64  # times the precision: the share of y's energy that a perfect fit seems to leave
_NEAR = 0.25  # share of a column's energy outside the span of the chosen ones
_HUGE = 1e18  # a column's squared length that takes it out of every later solve


@checks_arguments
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
        gram, steps = EntrywiseGram(theta.antenna_gram), known[0].clamp(max=theta.num_pilots)
        channel = gram.to_antennas(self._pursue(y, gram, steps, known[1]).clone())
        return Estimate(channel, (channel != 0).any(-2), steps)

    @torch.inference_mode()  # a step is many small operations, and each is quicker in it
    def _pursue(self, y: Tensor, gram: EntrywiseGram, steps: Tensor, common: Tensor) -> Tensor:
        """The coefficients [B, L·M]."""
        # Longest pursuits first, so that those still running are a leading slice.
        steps, order = steps.sort(descending=True)
        group, common = order // self.num_users, common[order]
        depth, num_common = int(steps[0]), int(common.max())
        require_memory("OMP's factor", len(y) * depth**2 * y.itemsize)
        correlation = gram.correlate(y[order])[..., 0]
        chosen = steps.new_zeros(len(y), depth + _GROWTH)
        free = torch.full_like(correlation.real, torch.inf)  # -1 once a coefficient is chosen
        left = energy(y[order])[:, None]
        exhausted = _ROUNDING * gram.eps * left
        near, least = (
            left.new_tensor(x) for x in (_NEAR * gram.blocks.mean_power, 16 * gram.least_ridge)
        )
        x = fit = torch.zeros_like(correlation)  # `fit` is the rows that are still running
        # Cholesky factor of the chosen columns' Gram matrix, a row a step. It grows in strides,
        # because a solve with a slice of a larger matrix would copy it.
        factor, running = y.new_zeros(len(y), 0, 0), steps.tolist()
        for k in range(depth):
            if running[-1] <= k:
                running = [count for count in running if count > k]
                state = (fit, correlation, chosen, free, left, exhausted, factor, group, common)
                fit, correlation, chosen, free, left, exhausted, factor, group, common = (
                    item[: len(running)] for item in state
                )
            if k % _GROWTH == 0:
                factor = _grown(factor)
            gradient = correlation - gram.product(fit)
            scores = abs2(gradient)
            if k < num_common:
                shares = scores / scores.sum(1, keepdim=True).clamp(min=1e-30)
                pooled = torch.zeros_like(x.real).index_add_(0, group, shares)
                scores = torch.where(common[:, None] > k, pooled[group], scores)
            pick = scores.minimum(free).max(1, keepdim=True).indices
            free.scatter_(1, pick, -1)
            chosen[:, k : k + 1] = pick
            picks = chosen[:, : factor.shape[1]]
            cross = gram.entries(picks, pick)
            overlap = torch.linalg.solve_triangular(factor, cross[..., None], upper=False)[:, :k, 0]
            fresh = cross[:, k : k + 1].real - energy(overlap)[:, None]
            # A column inside the span of the others adds nothing; one near it, after a perfect
            # fit, only amplifies rounding.
            useful = fresh > torch.where(left < exhausted, near, least)
            length = fresh.where(useful, _HUGE).sqrt_()
            factor[:, k, :k], factor[:, k, k : k + 1] = overlap.conj(), length
            found = gradient.gather(1, pick) * (useful / length)
            left -= abs2(found)
            unit = torch.zeros_like(cross)
            unit[:, k : k + 1] = found.conj()
            step = torch.linalg.solve_triangular(factor, unit[:, None], upper=False, left=False)
            fit.scatter_add_(1, picks, step[:, 0].conj_physical())
        return x[order.argsort()]


def _grown(factor: Tensor) -> Tensor:
    """[B, n, n] with more rows and columns, which are the identity's below the diagonal."""
    batch, size, _ = factor.shape
    grown = factor.new_empty(batch, size + _GROWTH, size + _GROWTH)
    grown[:, :size, :size], grown[:, size:] = factor, 0
    grown.diagonal(dim1=1, dim2=2)[:, size:] = 1
    return grown
