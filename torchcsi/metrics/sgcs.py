"""The score of a precoder in 3GPP's study of learned feedback (TR 38.843)."""

from torch import Tensor

from torchcsi.checks import require
from torchcsi.tensors import abs2, energy, peak


def sgcs(direction: Tensor, truth: Tensor) -> Tensor:
    """The squared generalised cosine similarity |wᴴv|²/(‖w‖²‖v‖²), averaged over subbands: [...].

    Both are [..., S subbands, M ports]; a zero vector scores zero.
    """
    require(
        direction.shape == truth.shape and truth.ndim >= 2,
        f"direction {list(direction.shape)} and truth {list(truth.shape)} must be [..., S, M]",
    )
    w, v = (x / peak(x).clamp(min=1e-37)[..., None] for x in (direction, truth))
    return (abs2((w.conj() * v).sum(-1)) / (energy(w) * energy(v)).clamp(min=1e-30)).mean(-1)
