"""The pilots' beams: blind to what the gNB predicts, and aimed at what it does not know.

A UE sums n pilots. So their symbols form one beam s over M ports and n subcarriers, and the sum
is hᵀs for the UE's channel h on those. The rows of Ĥ are the predictions of a group's U UEs.

Both kinds of beam use regularised zero forcing, with each UE's error as the regularisation. Two
predictions that differ only by their errors then count as one, as they must for UEs that have the
same channel. Exact zero forcing would hide those very errors from the reports.
"""

import torch
from torch import Tensor

from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2


def value_symbols(errors: Tensor, predicted: Tensor, error_share: Tensor) -> Tensor:
    """Symbols [G, V, n, M] on which every UE's prediction sums to about zero.

    Each beam is matched to a likely error e, as in Thompson sampling, and then projected away from
    the predictions:

        s = (I - Ĥᴴ·(Ĥ·Ĥᴴ + loading)⁻¹·Ĥ)·conj(e)

    Args:
        errors: [G, V, M, n], the sum of a likely error of each UE, on each value's subcarriers.
        predicted: [G, V, U, M, n], on the same subcarriers.
        error_share: [G, U], the expected error of each prediction over the channel's energy.
    """
    rows = predicted.flatten(3)
    matched = errors.flatten(2).conj()[..., None]
    loading = TUNING.value_loading * error_share[:, None]
    beam = matched - _zero_forcing(rows, rows @ matched, loading)
    return _at_full_power(beam.view_as(errors).mT)


def reference_symbols(predicted: Tensor, error_share: Tensor) -> Tensor:
    """Symbols [G, n, M] on which each UE's prediction [G, U, M, n] has a large sum.

    The sums' phases are free, since the gNB knows them. It takes those of the leading eigenvector
    of the predictions' correlations, so that UEs with similar channels share one beam.
    """
    rows = predicted.flatten(2)
    rows = rows / abs2(rows).sum(2, keepdim=True).sqrt().clamp(min=1e-20)
    leading = torch.linalg.eigh(rows @ rows.mH).eigenvectors[..., -1:]
    phases = torch.exp(1j * leading.angle())
    beam = _zero_forcing(rows, phases, TUNING.reference_loading * error_share)
    return _at_full_power(beam.view_as(predicted[:, 0]).mT)


def _zero_forcing(rows: Tensor, sums: Tensor, loading: Tensor) -> Tensor:
    """The beam Ĥᴴ·(Ĥ·Ĥᴴ + D)⁻¹·sums, where D is `loading` [..., U] times the diagonal of Ĥ·Ĥᴴ."""
    gram = rows @ rows.mH
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-5 + loading).add_(1e-20)
    return rows.mH @ torch.linalg.solve(gram, sums)


def _at_full_power(symbols: Tensor) -> Tensor:
    """`symbols` [..., n, M] with a mean power of one per port."""
    return symbols / abs2(symbols).mean((-2, -1), keepdim=True).sqrt().clamp(min=1e-20)
