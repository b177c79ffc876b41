"""Batched conjugate gradients in which each sample stops by itself."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcsi.tensors import as_real, rows_where

MAX_STEPS = 400  # a guard only, against a system that never converges
_STEADY = 0.5  # the most of the squared residual that a step leaves, if it converges steadily
_TIGHT = 5e-4  # a tolerance below this is for bounds and gradients, which need every step exact
_FEW_ROWS = 16  # up to which a wasted step costs less than a wait for the device


def conjugate_gradients(
    apply: Callable[..., Tensor],
    parameters: tuple[Tensor, ...],
    rhs: Tensor,
    preconditioner: Tensor,
    misfit: Tensor,
    tolerance: Tensor,
) -> Tensor:
    """Solve A·x = rhs for Hermitian positive definite A, from x = 0.

    Args:
        apply: (x, *parameters) to A·x, on any subset of the batch.
        parameters: tensors [B, ...] that define each sample's A.
        rhs: [B, K, M], complex.
        preconditioner: [B, K, M], real, about 1/diag(A); zeros pin entries of x to zero.
        misfit: [B], the least-squares objective at x = 0. A sample stops when a step lowers it
            by less than `tolerance` [B] times what is left, so the work follows the noise level.
            With zero it stops at rounding error.
    """
    eps, tiny = torch.finfo(rhs.dtype).eps, torch.finfo(rhs.dtype).tiny
    shape = rhs.shape[1:]
    # Complex vectors are handled as real ones: every scalar of the recursion is real.
    scaling = as_real(torch.complex(preconditioner, preconditioner), 2)
    residual = as_real(rhs, 2).clone()
    direction = residual * scaling
    x, solution = torch.zeros_like(residual), torch.zeros_like(residual)
    misfit, tolerance = misfit[:, None], tolerance[:, None]
    steady = _STEADY * (tolerance > _TIGHT)
    rho = _dot(residual, direction)
    floor = rho * (4 * eps) ** 2
    running = rho > 0
    rows = torch.arange(len(rhs), device=rhs.device)
    count = len(rhs)
    for step in range(MAX_STEPS):
        image = apply(direction.view(rhs.dtype).view(-1, *shape), *parameters)
        image = image.reshape(count, -1).view(direction.dtype)
        alpha = (running * rho).div_(_dot(direction, image).clamp_(min=tiny))
        x.addcmul_(alpha, direction)
        residual.addcmul_(alpha, image, value=-1)
        gain = alpha * rho
        misfit = misfit - gain
        scaled = residual * scaling
        rho, previous = _dot(residual, scaled), rho
        least = (tolerance * misfit).clamp_(min=0)
        running = (gain > least) & (rho > floor)
        beta = (running * rho).div_(previous.clamp_(min=tiny))
        direction = scaled.addcmul_(beta, direction)
        # Where it converges steadily, the step that would be the last needs no product: the
        # length of this one serves for it too.
        last = running & (alpha * rho <= least) & (beta < steady)
        x.addcmul_(alpha * last, direction)
        running ^= last
        # A sample that has stopped stands still, so looking less often only saves waits.
        looks = step > 0 and (step % 2 or count > _FEW_ROWS)
        remaining = int(running.sum()) if looks else count
        if remaining == 0:
            break
        if remaining <= 0.6 * count:
            solution[rows] = x
            keep, count = rows_where(running[:, 0]), remaining
            x, residual, direction, scaling = _rows(keep, x, residual, direction, scaling)
            rho, floor, misfit, tolerance = _rows(keep, rho, floor, misfit, tolerance)
            rows, running, steady = _rows(keep, rows, running, steady)
            parameters = _rows(keep, *parameters)
    solution[rows] = x
    return torch.view_as_complex(solution.view(-1, *shape, 2))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def _rows(keep: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
    return tuple(tensor.index_select(0, keep) for tensor in tensors)
