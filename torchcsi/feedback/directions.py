"""What a report describes: the strongest direction over the ports in each subband."""

import torch
from torch import Tensor

from torchcsi.checks import require_range
from torchcsi.tensors import energy, peak

_SQUARINGS = 8  # the 256th power leaves 1% of a second direction that is within 2% of the first


def subband_directions(response: Tensor, num_subbands: int) -> Tensor:
    """Dominant eigenvectors [..., S subbands, M] of Σ h·hᴴ, from a response [..., M, N].

    They have unit norm, or are zero where the channel is. Subbands are as equal as N allows.
    """
    return user_directions(response[..., None, :, :], num_subbands)


def user_directions(response: Tensor, num_subbands: int) -> Tensor:
    """`subband_directions` of [..., R, M, N], with the sum also over a user's R antennas."""
    require_range("subbands", num_subbands, 1, response.shape[-1])
    scale = peak(response, 3)[..., None, None, None]
    parts = (response / scale.where(scale > 0, 1)).tensor_split(num_subbands, -1)
    matrix = torch.stack([(part @ part.mH).sum(-3) for part in parts], -3)
    for _ in range(_SQUARINGS):
        matrix = _unit(matrix, 2)
        matrix = matrix @ matrix
    best = matrix.diagonal(0, -2, -1).real.argmax(-1)
    return _unit(matrix.take_along_dim(best[..., None, None], -1)[..., 0], 1)


def _unit(values: Tensor, dims: int) -> Tensor:
    norm = energy(values, dims).sqrt().clamp(min=1e-20)
    return values / norm.view(*norm.shape, *[1] * dims)
