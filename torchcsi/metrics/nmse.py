"""Normalised mean squared error."""

from torch import Tensor

from torchcsi.checks import require
from torchcsi.tensors import abs2


def nmse_db(estimate: Tensor, truth: Tensor) -> float:
    """10·log10(Σ|estimate - truth|² / Σ|truth|²) over all axes of two equal shapes.

    Summing before dividing keeps all-zero channels in a batch harmless.
    """
    require(
        estimate.shape == truth.shape,
        f"the estimate is {list(estimate.shape)} but the truth is {list(truth.shape)}",
    )
    scale = truth.abs().max()
    require(scale > 0, "NMSE is undefined: the truth is all zero or holds NaN")
    error = abs2((estimate.detach() - truth) / scale).sum()
    return float(10 * (error / abs2(truth / scale).sum()).log10())
