"""The pilots' beams: blind to what the gNB predicts, and aimed at what it does not know.

A UE sums n pilots. So their symbols form one beam s over M ports and n subcarriers, and the sum
is hᵀs for the UE's channel h on those. The rows of Ĥ are the predictions of a group's U UEs.
"""

import torch
from torch import Tensor

from torchcsi.tensors import abs2


def value_symbols(errors: Tensor, predicted: Tensor) -> Tensor:
    """Symbols [G, V, n, M] on which every UE's prediction sums to zero.

    Each beam is matched to a likely error e, as in Thompson sampling, and then projected onto the
    null space of the predictions:

        s = (I - Ĥᴴ·(Ĥ·Ĥᴴ)⁻¹·Ĥ)·conj(e)

    Args:
        errors: [G, V, M, n], the sum of a likely error of each UE, on each value's subcarriers.
        predicted: [G, V, U, M, n], on the same subcarriers.
    """
    rows = predicted.flatten(3)
    matched = errors.flatten(2).conj()[..., None]
    beam = matched - _zero_forcing(rows, rows @ matched, 1e-5)
    return _at_full_power(beam.view_as(errors).mT)


def reference_symbols(predicted: Tensor) -> Tensor:
    """Symbols [G, n, M] on which each UE's prediction [G, U, M, n] has a positive sum."""
    rows = predicted.flatten(2)
    wanted = abs2(rows).sum(2, keepdim=True).sqrt().to(rows.dtype)
    beam = _zero_forcing(rows, wanted, 1e-3)
    return _at_full_power(beam.view_as(predicted[:, 0]).mT)


def _zero_forcing(rows: Tensor, sums: Tensor, loading: float) -> Tensor:
    """The beam Ĥᴴ·(Ĥ·Ĥᴴ)⁻¹·sums, which has the least power of all that give those `sums`."""
    gram = rows @ rows.mH
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + loading).add_(1e-20)
    return rows.mH @ torch.linalg.solve(gram, sums)


def _at_full_power(symbols: Tensor) -> Tensor:
    """`symbols` [..., n, M] with a mean power of one per port."""
    return symbols / abs2(symbols).mean((-2, -1), keepdim=True).sqrt().clamp(min=1e-20)
