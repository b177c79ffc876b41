"""Least squares on a set of taps: the fast back end, and the interface of both."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcsi.solvers.gram import Gram
from torchcsi.tensors import energy, inner, put, rows_where, take


class Fit(NamedTuple):
    """A channel and how it misses the measurements.

    Attributes:
        taps: x, [B, L, M beams].
        support: [B, L], where x may be non-zero.
        gradient: Θᴴ(y - Θx), [B, L, M beams].
        residual: ‖y - Θx‖², [B].
    """

    taps: Tensor
    support: Tensor
    gradient: Tensor
    residual: Tensor


class Measurements(NamedTuple):
    """y [B, P], Θᴴy [B, L, M beams] and ‖y‖² [B]."""

    y: Tensor
    correlation: Tensor
    energy: Tensor


class Regression:
    """Fits to a batch of measurements through the structured Gram matrix."""

    def __init__(self, gram: Gram, data: Measurements, tolerance: float) -> None:
        self.gram, self.data, self.tolerance = gram, data, tolerance

    @classmethod
    def of(cls, gram: Gram, y: Tensor, tolerance: float) -> Self:
        """The regression on `y` [B, P]."""
        return cls(gram, Measurements(y, gram.correlate(y), energy(y)), tolerance)

    def subset(self, rows: Tensor) -> Self:
        """The regression on the given rows of the batch."""
        return type(self)(self.gram, take(self.data, rows), self.tolerance)

    def empty(self) -> Fit:
        """The fit x = 0. It holds no memory of its own: do not write into it."""
        correlation = self.data.correlation
        support = correlation.new_zeros(correlation.shape[:2], dtype=torch.bool)
        zeros = correlation.new_zeros(()).expand_as(correlation)
        return Fit(zeros, support, correlation, self.data.energy)

    def evaluate(self, taps: Tensor, support: Tensor) -> Fit:
        """The fit of given taps [B, L, M beams] that are zero outside `support` [B, L]."""
        correlation = self.data.correlation
        gradient = self.gram.gradient(correlation, taps, support)
        active = support.nonzero(as_tuple=True)
        explained = taps.real.new_zeros(support.shape)
        explained[active] = inner(taps[active], correlation[active] + gradient[active])
        residual = self.data.energy - explained.sum(1)
        # Below this level the difference above is rounding error.
        return Fit(taps, support, gradient, residual.maximum(4 * self.gram.eps * self.data.energy))

    def restrict(self, fit: Fit, support: Tensor) -> Fit:
        """`fit` with the taps outside `support` [B, L] set to zero."""
        rows = rows_where((fit.support & ~support).any(1))
        if len(rows) == 0:
            return fit._replace(support=support)
        fit = Fit(fit.taps.clone(), support.clone(), fit.gradient.clone(), fit.residual.clone())
        kept = fit.taps[rows] * support[rows, :, None]
        put(fit, rows, self.subset(rows).evaluate(kept, support[rows]))
        return fit

    def solve(
        self,
        start: Fit,
        support: Tensor,
        ridge: Tensor | None = None,
        mean: Tensor | None = None,
        rough: bool = False,
    ) -> Fit:
        """Minimise ‖y - Θx‖² + Σ ridge·|x - mean|² over x on `support` [B, L].

        `ridge` is [B, L or 1, M or 1] and `mean` [B, L, M]. Without a ridge, a system with more
        unknowns than pilots gets its minimum-norm solution. `start` only saves work, and
        `rough` saves more where the solution is needed only to rank the taps.
        """
        spare = 1 - support.sum(1) * len(self.gram.beams) / self.gram.rows.sum()
        # The fewer pilots to spare, the more of the error hides in slowly converging directions.
        slack = spare.abs().clamp(min=1 if rough else 0.05, max=1).square()
        cold = ridge is not None and mean is None and not start.support.any()
        if ridge is None:
            start = self.restrict(start, support & (spare > 0)[:, None])
            ridge = start.residual.new_zeros(len(support), 1, 1)
            rhs, misfit = start.gradient, start.residual
        elif cold:
            rhs, misfit = start.gradient, start.residual
        else:
            start = self.restrict(start, support)
            offset = start.taps if mean is None else (start.taps - mean) * support[..., None]
            pull = offset * ridge
            rhs, misfit = start.gradient - pull, start.residual + inner(offset, pull, 2)
        if rough:  # a wide system would otherwise be driven to a zero residual
            misfit = 1.2 * misfit
        step = self.gram.solve(rhs, support, ridge, misfit, self.tolerance * slack)
        return self.evaluate(step if cold else step.add_(start.taps), support)


def isolated(fit: Fit, information: Tensor) -> Tensor:
    """Each coefficient [B, L, M] without the pull of its own prior; s is [B, 1, M]."""
    return torch.addcmul(fit.taps, fit.gradient, information.reciprocal().to(fit.taps.dtype))
