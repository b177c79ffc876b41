"""What a report describes: the strongest directions over the ports in each subband."""

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, whole_number
from torchcsi.feedback.subbands import Subbands, subband_widths
from torchcsi.tensors import abs2, energy, peak

_SMALL_PANEL = 32  # ports, up to which one batch of all the subbands is quickest
_SQUARINGS = 8  # the 256th power leaves 1% of a second direction that is 2% weaker than the first


@checks_arguments
def subband_directions(
    response: Tensor, num_subbands: Subbands, *, rank: int | None = None
) -> Tensor:
    """The dominant eigenvectors of Σ h·hᴴ in each subband, against which reports are scored.

    They have unit norm, or are zero where the channel is. The precoder for y = H·w is a direction's
    conjugate.

    Args:
        response: [..., M ports, N subcarriers], or with a `rank` [..., R antennas, M, N].
        num_subbands: S subbands that are as equal as N allows, or a `BandwidthPart`.
        rank: so many eigenvectors of the sum over the UE's R antennas, the strongest first.

    Returns:
        [..., S, M], or with a `rank` [..., layers, S, M].
    """
    axes = "M ports, N subcarriers" if rank is None else "R antennas, M ports, N subcarriers"
    require(
        isinstance(response, Tensor)
        and response.ndim >= (2 if rank is None else 3)
        and response.is_complex(),
        f"the response must be a complex tensor [..., {axes}]",
    )
    if rank is None:
        return user_directions(response[..., None, :, :], num_subbands)
    rank = whole_number("rank", rank, 1, response.shape[-2])
    antennas = response.shape[-3]
    require(rank <= antennas, f"rank {rank} needs {rank} antennas per UE, not {antennas}")
    return user_layers(response, num_subbands, rank)


def user_directions(response: Tensor, subbands: Subbands) -> Tensor:
    """`subband_directions` of [..., R, M, N], with the sum also over a UE's R antennas.

    With a subband's channels as the columns of A, it is the dominant eigenvector of A·Aᴴ. On a
    large panel Aᴴ·A is the smaller matrix. If v is its dominant eigenvector, A·v is that of A·Aᴴ.
    """
    antennas, ports, size = response.shape[-3:]
    widths = subband_widths(subbands, size)
    if ports <= max(_SMALL_PANEL, antennas * max(widths)):
        return _dominant_eigenvector(_covariances(response, subbands))

    directions = []
    for part in _at_unit_peak(response).split(widths, -1):
        columns = part.transpose(-3, -2).flatten(-2)
        weights = _dominant_eigenvector(columns.mH @ columns)
        directions.append((columns @ weights[..., None])[..., 0])
    return _unit(_with_real_peak(torch.stack(directions, -2)), 1)


def _dominant_eigenvector(matrix: Tensor) -> Tensor:
    """[..., n] of [..., n, n], with its largest entry real and positive.

    Repeated squaring is quicker than `eigh`, and has a gradient everywhere.
    """
    for _ in range(_SQUARINGS):
        matrix = _unit(matrix, 2)
        matrix = matrix @ matrix
    best = matrix.diagonal(0, -2, -1).real.argmax(-1)
    return _unit(matrix.take_along_dim(best[..., None, None], -1)[..., 0], 1)


def _with_real_peak(vectors: Tensor) -> Tensor:
    """`vectors` [..., M] turned so that the largest entry is real and positive."""
    largest = vectors.take_along_dim(abs2(vectors).argmax(-1, keepdim=True), -1)
    return vectors * _unit(largest, 1).conj()


def user_layers(response: Tensor, subbands: Subbands, rank: int) -> Tensor:
    """The `rank` strongest eigenvectors [..., layers, S, M] of the same sum, strongest first."""
    if rank == 1:
        return user_directions(response, subbands)[..., None, :, :]
    covariances = _covariances(response, subbands)
    values, vectors = torch.linalg.eigh(covariances.detach())
    if covariances.requires_grad:
        vectors = _with_gradient(vectors, values, covariances)
    vectors = vectors[..., -rank:].flip(-1) * (values[..., -1:, None] > 0)
    return vectors.movedim(-1, -3)


def _with_gradient(vectors: Tensor, values: Tensor, matrix: Tensor) -> Tensor:
    """The eigenvectors of `matrix` as they are, with the gradient of first-order perturbation.

        dv_i = Σ_j v_j · (v_jᴴ·dC·v_i) / (λ_i - λ_j)

    Pairs of equal eigenvalues are left out. `eigh` keeps them, and so gives NaN for every UE that
    has fewer paths than the gNB has ports.
    """
    gaps = values[..., None, :] - values[..., :, None]
    distinct = gaps.abs() > 100 * torch.finfo(values.dtype).eps * values[..., -1:, None]
    mixing = vectors.mH @ (matrix - matrix.detach()) @ vectors
    return vectors + vectors @ (mixing * distinct / gaps.where(distinct, 1))


def precoder_of(layers: Tensor) -> Tensor:
    """Directions [..., layers, S, M] of unit norm as the precoder [..., S, M, layers] for y = H·w.

    Layers of zeros are not in use. The others share the unit power equally.
    """
    rank = (layers != 0).flatten(-2).any(-1).sum(-1).clamp(min=1)
    return layers.conj().resolve_conj().movedim(-3, -1) / rank[..., None, None, None].sqrt()


def _covariances(response: Tensor, subbands: Subbands) -> Tensor:
    """Σ h·hᴴ [..., S, M, M], up to a scale that keeps it within single precision."""
    widths = subband_widths(subbands, response.shape[-1])
    parts = _at_unit_peak(response).split(widths, -1)
    return torch.stack([(part @ part.mH).sum(-3) for part in parts], -3)


def _at_unit_peak(response: Tensor) -> Tensor:
    scale = peak(response, 3)[..., None, None, None]
    return response / scale.where(scale > 0, 1)


def _unit(values: Tensor, dims: int) -> Tensor:
    norm = energy(values, dims).clamp(min=1e-36).sqrt()
    return values / norm.view(*norm.shape, *[1] * dims)
