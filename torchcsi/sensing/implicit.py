"""Ridge regression that is differentiable through its optimality condition.

The solver runs without a graph. The backward pass is one more solve of the same system, so
memory does not grow with the solver's steps.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import energy


class _Correction(torch.autograd.Function):
    """A⁻¹r for a residual r that is zero at the solution, with Hermitian A held fixed."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(gradient), None


def implicit_step(residual: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
    """Zeros that carry the gradient of a solution, given its `residual` b - Ax and A⁻¹."""
    return _Correction.apply(residual, solve)


class ImplicitRegression:
    """Fits to y [B, P], with gradients to y, the ridge and the pilot symbols.

    Taps are [B, L, M antennas]. With `tolerance` zero, solves run to rounding error.
    """

    def __init__(self, y: Tensor, theta: PilotOperator, tolerance: float) -> None:
        self._gram = theta.differentiable_gram()
        self._solver, self._tolerance = theta.beam_gram, tolerance
        self._correlation = theta.adjoint(y).mT
        self.column_energy = energy(theta.pilots.symbols, 2) / theta.num_antennas

    def gradient(self, taps: Tensor | None) -> Tensor:
        """Θᴴ(y - Θx); None stands for x = 0."""
        return self._correlation if taps is None else self._correlation - self._gram.product(taps)

    def solve(self, support: Tensor, ridge: Tensor) -> Tensor:
        """argmin ‖y - Θx‖² + Σ ridge·|x|² on `support` [B, L], for a `ridge` [B, L]."""
        solver = self._solver
        ridge = ridge[..., None].clamp(min=solver.least_ridge)

        @torch.no_grad()
        def inverse(rhs: Tensor) -> Tensor:
            size = energy(rhs, 2).sqrt()[:, None, None]
            rhs = rhs / size.where(size > 0, 1) @ solver.beams.conj()
            # Twice the objective's order of magnitude, so that `tolerance` is a relative one.
            misfit = 2 * (energy(rhs) / (solver.mean_power + ridge[..., 0]) * support).sum(1)
            tolerance = torch.full_like(misfit, self._tolerance)
            return solver.solve(rhs, support, ridge, misfit, tolerance) @ solver.beams.T * size

        taps = inverse(self._correlation)
        if not torch.is_grad_enabled():
            return taps
        return taps + implicit_step(self.gradient(taps) - ridge * taps, inverse)
