"""S-CoSaMP, Algorithm 1 of the paper."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchcsi.checks import require, require_range
from torchcsi.estimators.base import Estimate, SlotEstimator, checked_sparsity
from torchcsi.estimators.tap_rules import Score, Verdict, judge_by_count, judge_by_significance
from torchcsi.sensing.lstsq import LstsqRegression
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.regression import TOLERANCE, Fit, Regression
from torchcsi.tensors import put, rows_where, take

_XI = 1e-3  # the paper's stopping level for ‖r‖/‖y‖
_LEAST_GAIN = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class SCoSaMP(SlotEstimator):
    """Greedy recovery of taps that all antennas share. Call it with (y [..., P], theta).

    Each iteration merges candidate taps into the support, solves least squares and prunes. It
    stops at ‖r‖ < 10⁻³‖y‖ or when an iteration brings no gain, and returns the best iterate.

    Attributes:
        sparsity: K in taps: one number, a tensor [...] with the leading axes of y, or None to
            choose it from the data. None also regularises the solves by the measured noise.
        score: rank a tap by its "energy" over the antennas, or by the printed complex "sum".
        refit: solve again on the pruned support; False keeps the merged fit, as printed.
        backend: "fast" (structured) or "lstsq" (`torch.linalg.lstsq`, the reference).
        max_iterations: limit on the outer iterations.
        tolerance: the fast solver stops when a step gains less than this share of the residual.
    """

    sparsity: int | Tensor | None = None
    score: Score = "energy"
    refit: bool = True
    backend: Literal["fast", "lstsq"] = "fast"
    max_iterations: int = 30
    tolerance: float = TOLERANCE

    def __post_init__(self) -> None:
        require(self.score in ("energy", "sum"), f"score must be energy or sum: {self.score!r}")
        require(
            self.backend in ("fast", "lstsq"), f"backend must be fast or lstsq: {self.backend!r}"
        )
        require(self.score == "energy" or self.sparsity is not None, "score='sum' needs a sparsity")
        require_range("max_iterations", self.max_iterations, 1)
        require_range("tolerance", self.tolerance, 0, 1)

    def _told(self, y: Tensor, theta: PilotOperator) -> list[Tensor]:
        return [] if self.sparsity is None else [checked_sparsity(self.sparsity, y, theta.num_taps)]

    def _estimate(self, y: Tensor, theta: PilotOperator, scale: Tensor, *told: Tensor) -> Estimate:
        gram = theta._beam_gram

        def judge(fit: Fit, last: Verdict | None, rows: Tensor) -> Verdict:
            if told:
                return judge_by_count(fit, gram, told[0][rows], self.score)
            return judge_by_significance(fit, gram, last)

        backend = Regression if self.backend == "fast" else LstsqRegression
        # Without a ridge the last digits of the fit lie in directions that converge slowly.
        problem = backend.of(gram, y, self.tolerance / (10 if told else 1))
        rows = torch.arange(len(y), device=y.device)
        iterations = torch.zeros_like(rows)
        fit = best = problem.empty()
        verdict = best_verdict = judge(fit, None, rows)
        going = verdict.add.any(1) & (fit.residual > 0)
        for iteration in range(self.max_iterations):
            if not going.all():
                live = rows_where(going)
                if len(live) == 0:
                    break
                rows, problem = rows[live], problem.subset(live)
                fit, verdict = take(fit, live), take(verdict, live)
            iterations[rows] += 1
            before, cost = fit.support, verdict.cost

            fit = problem.solve(fit, fit.support | verdict.add, verdict.ridge)
            verdict = judge(fit, verdict, rows)

            again = rows_where((verdict.keep != fit.support).any(1) | ~verdict.settled)
            if len(again):
                part, merged, last = problem.subset(again), take(fit, again), take(verdict, again)
                if self.refit:
                    pruned = part.solve(merged, last.keep, last.ridge)
                else:
                    pruned = part.restrict(merged, last.keep)
                put(fit, again, pruned)
                put(verdict, again, judge(pruned, last, rows[again]))

            # Algorithm 1 takes its first iterate whatever its residual.
            improved = (verdict.cost < (1 - _LEAST_GAIN) * cost) | (iteration == 0 and bool(told))
            moved = (fit.support != before).any(1) | ~verdict.settled
            going = improved & moved & ((verdict.add & ~fit.support).any(1) | ~verdict.settled)
            going &= fit.residual > _XI**2 * problem.data.energy
            if len(rows) == len(y) and improved.all():
                best, best_verdict = fit, verdict
            else:
                better = rows_where(improved)
                put(best, rows[better], take(fit, better))
                put(best_verdict, rows[better], take(verdict, better))
        return Estimate(
            gram.to_antennas(best.taps),
            best.support,
            iterations,
            best_verdict.error_var,
            best_verdict.noise_var,
        )
