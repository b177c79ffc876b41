"""SGCS, the score of a reported direction in 3GPP's study of learned feedback (TR 38.843)."""

from torch import Tensor

from torchcsi.checks import require
from torchcsi.tensors import abs2, energy, peak

# Floors that keep a vector of zeros from giving 0/0. Both can be held in single precision.
_SMALLEST_PEAK = 1e-37
_SMALLEST_ENERGY = 1e-30


def sgcs(direction: Tensor, truth: Tensor) -> Tensor:
    """The squared generalised cosine similarity |wᴴv|²/(‖w‖²‖v‖²), averaged over the subbands.

    Args:
        direction: w, [..., S subbands, M ports]. Its scale and phase do not matter.
        truth: v, of the same shape.

    Returns:
        [...], from 0 to 1. A subband in which either vector is zero scores zero.
    """
    require(
        direction.shape == truth.shape and truth.ndim >= 2,
        f"direction {list(direction.shape)} and truth {list(truth.shape)} must be [..., S, M]",
    )
    w = _at_unit_peak(direction)
    v = _at_unit_peak(truth)
    overlap = abs2((w.conj() * v).sum(-1))
    energies = (energy(w) * energy(v)).clamp(min=_SMALLEST_ENERGY)
    return (overlap / energies).mean(-1)


def _at_unit_peak(vectors: Tensor) -> Tensor:
    """Each of the `vectors` [..., M] over its peak, so that tiny gains do not underflow."""
    return vectors / peak(vectors).clamp(min=_SMALLEST_PEAK)[..., None]
