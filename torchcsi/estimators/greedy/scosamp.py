"""S-CoSaMP, Algorithm 1 of the paper."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_range
from torchcsi.estimators.base import Estimate, SlotEstimator, checked_sparsity
from torchcsi.estimators.greedy.tap_rules import (
    Score,
    Verdict,
    judge_by_count,
    judge_by_significance,
)
from torchcsi.sensing.operator import PilotOperator
from torchcsi.solvers.gram import Gram
from torchcsi.solvers.lstsq import LstsqRegression
from torchcsi.solvers.regression import Fit, Regression
from torchcsi.tensors import put, rows_where, take

_XI = 1e-3  # the paper's stopping level for ‖r‖/‖y‖
_LEAST_GAIN = 1e-3  # of the cost, for another iteration to be worth its time
_WORTH_COPYING = 0.95  # share of a batch still running, below which the others are dropped
_PATIENCE = 3  # iterations in which a new ridge is trusted; it can swing to and fro for ever


class _Iterate(NamedTuple):
    taps: Tensor
    support: Tensor
    error_var: Tensor | None
    noise_var: Tensor | None

    @classmethod
    def of(cls, fit: Fit, verdict: Verdict) -> "_Iterate":
        return cls(fit.taps, fit.support, verdict.error_var, verdict.noise_var)


@checks_arguments
@dataclass(frozen=True, kw_only=True, eq=False)
class SCoSaMP(SlotEstimator):
    """Greedy recovery of taps that all antennas share. Call it with (y [..., P], theta).

    With r = y - Θx, each iteration merges into the support the taps l with the largest
    Σ_m |Θᴴr|²[m, l], solves min ‖y - Θx‖ on it, and prunes to the strongest taps (Shen, Dai, Shi,
    Shim and Wang, arXiv:1512.03230). It stops at ‖r‖ < 10⁻³‖y‖ or when an iteration brings no
    gain, and returns the best iterate.

    Attributes:
        sparsity: K in taps: one number, a tensor [...] with the leading axes of y, or None to
            choose it from the data. None also regularises the solves by the measured noise.
        score: rank a tap by its "energy" over the antennas, or by the printed complex "sum".
        refit: solve again on the pruned support; False keeps the merged fit, as printed.
        backend: "fast" (structured) or "lstsq" (`torch.linalg.lstsq`, the reference).
        max_iterations: limit on the outer iterations.
        tolerance: the share by which the fast solver may add to the error by stopping early.
        num_users: U; above one, y is [..., U, P], and each user tries again with the taps that
            most of the others have found.
    """

    sparsity: int | Tensor | None = None
    score: Score = "energy"
    refit: bool = True
    backend: Literal["fast", "lstsq"] = "fast"
    max_iterations: int = 30
    tolerance: float = 3e-3
    num_users: int = 1

    def __post_init__(self) -> None:
        require(self.score in ("energy", "sum"), f"score must be energy or sum: {self.score!r}")
        require(
            self.backend in ("fast", "lstsq"), f"backend must be fast or lstsq: {self.backend!r}"
        )
        require(self.score == "energy" or self.sparsity is not None, "score='sum' needs a sparsity")
        require_range("max_iterations", self.max_iterations, 1)
        require_range("tolerance", self.tolerance, 0, 1)

    def _side_information(self, y: Tensor, theta: PilotOperator) -> list[Tensor]:
        require(
            self.num_users == 1 or (y.shape[-2:-1] == (self.num_users,) and self.sparsity is None),
            f"with num_users, y must be [..., {self.num_users} users, P] and sparsity None",
        )
        return [] if self.sparsity is None else [checked_sparsity(self.sparsity, y, theta.num_taps)]

    def _estimate(self, y: Tensor, theta: PilotOperator, scale: Tensor, *known: Tensor) -> Estimate:
        found, users = self.pursue(y, theta.beam_gram, *known), self.num_users
        if users == 1 or found.support is None:
            return found
        own = found.support.unflatten(0, (-1, users)).long()
        likely = 2 * (own.sum(1, keepdim=True) - own) > users - 1
        return self.pursue(y, theta.beam_gram, likely=likely.flatten(0, 1))

    def _chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        return self.num_users * max(1, super()._chunk_rows(y, theta) // self.num_users)

    def pursue(
        self, y: Tensor, gram: Gram, *told: Tensor, likely: Tensor | None = None
    ) -> Estimate:
        """The algorithm itself, on y [B, P] of unit peak; `told` may hold the sparsity [B]."""
        best, iterations = self._iterate(y, gram, told, likely)
        # Copies, because tensors from inference mode cannot be changed or differentiated through.
        channel = gram.sparse_to_antennas(best.taps, best.support)
        rest = (best.support, iterations, best.error_var, best.noise_var)
        return Estimate(channel, *(x if x is None else x.clone() for x in rest))

    @torch.inference_mode()  # one channel is many small operations, and each is quicker in it
    def _iterate(
        self, y: Tensor, gram: Gram, known: tuple[Tensor, ...], likely: Tensor | None
    ) -> tuple[_Iterate, Tensor]:
        def judge(fit: Fit, last: Verdict | None, rows: Tensor) -> Verdict:
            if known:
                return judge_by_count(fit, gram, known[0][rows], self.score)
            return judge_by_significance(fit, gram, last, None if likely is None else likely[rows])

        backend = Regression if self.backend == "fast" else LstsqRegression
        problem = backend.of(gram, y, self.tolerance)
        rows = torch.arange(len(y), device=y.device)
        iterations = torch.zeros_like(rows)
        fit = problem.empty()
        verdict = judge(fit, None, rows)
        best = _Iterate.of(fit, verdict)
        going = verdict.add.any(1) & (fit.residual > 0)
        # A merged fit that only ranks the taps for a refit need not be accurate.
        rough = bool(known) and self.refit
        for iteration in range(self.max_iterations):
            live = rows_where(going)
            if len(live) == 0:
                break
            if len(live) < _WORTH_COPYING * len(rows):
                rows, going, problem = rows[live], going[live], problem.subset(live)
                fit, verdict = take(fit, live), take(verdict, live)
            iterations[rows] += going
            start, prior = fit, verdict

            fit = problem.solve(start, start.support | prior.add, prior.ridge, rough=rough)
            verdict = judge(fit, prior, rows)

            stale = ~verdict.settled & ~verdict.add.any(1)
            again = rows_where((verdict.keep != fit.support).any(1) | stale | rough)
            if len(again):
                part, merged, last = problem.subset(again), take(fit, again), take(verdict, again)
                if self.refit:
                    pruned = part.solve(merged, last.keep, last.ridge)
                else:
                    pruned = part.restrict(merged, last.keep)
                put(fit, again, pruned)
                put(verdict, again, judge(pruned, last, rows[again]))

            moved = (fit.support != start.support).any(1)
            improved = verdict.cost < (1 - _LEAST_GAIN) * prior.cost
            if known:
                improved |= iteration == 0
            else:
                # Near one unknown a pilot the cost is noisy: trust strong taps and a new ridge.
                grew = moved & ~verdict.weak & (fit.residual < start.residual)
                improved |= grew | (~moved & ~prior.settled & (iteration < _PATIENCE))
            improved &= going
            going = improved & ((moved & (verdict.add & ~fit.support).any(1)) | ~verdict.settled)
            going &= fit.residual > _XI**2 * problem.data.energy
            latest = _Iterate.of(fit, verdict)
            if len(rows) == len(y):  # most have improved, so the others are the fewer to copy
                worse, before, best = rows_where(~improved), best, latest
                put(best, worse, take(before, worse))
            else:
                better, best = rows_where(improved), best._replace(taps=best.taps.contiguous())
                put(best, rows[better], take(latest, better))
        return best, iterations
