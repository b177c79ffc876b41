"""Downlink rate of regularised zero forcing on estimated channels."""

import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.tensors import abs2


def sum_rate(estimate: Tensor, truth: Tensor, snr_db: float) -> Tensor:
    """Sum over users of log2(1 + SINR), averaged over subcarriers: [...] in bit/s/Hz.

    Each user's beam gets an equal share of the power. Pilot overhead is not deducted.

    Args:
        estimate: what the precoder is built from, [..., U users, M antennas, N subcarriers].
        truth: the real response, of the same shape.
        snr_db: total transmit power over the noise power, for a channel with |H| = 1.
    """
    require(
        estimate.shape == truth.shape and truth.ndim >= 3,
        f"estimate {list(estimate.shape)} and truth {list(truth.shape)} must be [..., U, M, N]",
    )
    known, real = (x.movedim(-1, -3).to(torch.complex128) for x in (estimate, truth))
    noise = known.shape[-2] * 10 ** (-snr_db / 10)
    gram = known @ known.mH
    gram.diagonal(dim1=-2, dim2=-1).add_(noise)
    beams = torch.linalg.solve(gram, known).mH
    gains = abs2(real @ beams) / abs2(beams).sum(-2, keepdim=True).clamp(min=1e-300)
    wanted = gains.diagonal(dim1=-2, dim2=-1)
    sinr = wanted / (gains.sum(-1) - wanted + noise)
    return (1 + sinr).log2().sum(-1).mean(-1).to(truth.real.dtype)
