"""Beams for a slot's pilots: blind to what the station predicts, and aimed at what it does not."""

import torch
from torch import Tensor

from torchcsi.tensors import abs2


def aimed(errors: Tensor, predicted: Tensor) -> Tensor:
    """Symbols [G groups, V values, n pilots, M] on which every user's prediction sums to zero.

    Args:
        errors: [G, V, M, n], the sum of a likely error of each user, on the values' pilots.
        predicted: [G, V, U users, M, n].
    """
    rows, beam = predicted.flatten(3), errors.flatten(2).conj()[..., None]
    return _at_full_power((beam - _least_beam(rows, rows @ beam)).view_as(errors).mT)


def reference(predicted: Tensor) -> Tensor:
    """Symbols [G, n, M] on which each prediction [G, U, M, n] has a positive sum."""
    rows = predicted.flatten(2)
    wanted = abs2(rows).sum(2, keepdim=True).sqrt().to(rows.dtype)
    return _at_full_power(_least_beam(rows, wanted, 1e-3).view_as(predicted[:, 0]).mT)


def _least_beam(rows: Tensor, sums: Tensor, ridge: float = 1e-5) -> Tensor:
    """The beam of least power [..., ·, 1] on which `rows` [..., U, ·] give `sums` [..., U, 1]."""
    gram = rows @ rows.mH
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal.mul_(1 + ridge).add_(1e-20)
    return rows.mH @ torch.linalg.solve(gram, sums)


def _at_full_power(symbols: Tensor) -> Tensor:
    return symbols / abs2(symbols).mean((-2, -1), keepdim=True).sqrt().clamp(min=1e-20)
