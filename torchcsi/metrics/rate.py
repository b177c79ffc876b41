"""The downlink's rate: a precoder from the estimates, then each user's SINR, then Shannon."""

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require
from torchcsi.feedback.quality import layer_sinr
from torchcsi.tensors import abs2


def zero_forcing(estimate: Tensor, noise: float) -> Tensor:
    """Regularised zero forcing [..., M ports, U users] for an `estimate` [..., U, M].

    Each column has unit norm, and `noise` is the noise power over a user's transmit power.
    """
    gram = estimate @ estimate.mH
    gram.diagonal(dim1=-2, dim2=-1).add_(noise)
    precoder = torch.linalg.solve(gram, estimate).mH
    power = abs2(precoder).sum(-2, keepdim=True)
    return precoder / power.where(power > 0, 1).sqrt()  # a UE of whom nothing is known gets zeros


def shared_sinr(known: Tensor, channel: Tensor, snr_db: float) -> Tensor:
    """The SINR [..., U, V] of users who share the power equally, as do each one's layers.

    Args:
        known: [..., U users, V layers, M ports], to be zero-forced; zeros are unused layers.
        channel: H, [..., U, R receive antennas, M].
    """
    known, noise = known.to(torch.complex128), known.shape[-3] * 10 ** (-snr_db / 10)
    ranks = (known != 0).any(-1).sum(-1).clamp(min=1).repeat_interleave(known.shape[-2], -1)
    precoder = zero_forcing(known.flatten(-3, -2), noise) / ranks.double().sqrt()[..., None, :]
    return layer_sinr(channel.to(torch.complex128), precoder, noise)


@checks_arguments
def sum_rate(estimate: Tensor, truth: Tensor, snr_db: float) -> Tensor:
    """Sum over users of log2(1 + SINR), averaged over subcarriers: [...] in bit/s/Hz.

    Each user's beam gets an equal share of the power. Pilot overhead is not deducted.

    Args:
        estimate: what the precoder is built from, [..., U users, M antennas, N subcarriers].
        truth: the real response, of the same shape, or [..., U, R, M, N] for users that combine
            R antennas.
        snr_db: total transmit power over the noise power, for a channel with |H| = 1.
    """
    channel = truth[..., None, :, :] if truth.ndim == estimate.ndim >= 3 else truth
    require(
        estimate.ndim >= 3 and estimate.shape == channel.shape[:-3] + channel.shape[-2:],
        f"estimate {list(estimate.shape)} and truth {list(truth.shape)} must be [..., U, M, N]",
    )
    ratios = shared_sinr(estimate.movedim(-1, -3)[..., None, :], channel.movedim(-1, -4), snr_db)
    return (1 + ratios).log2().sum((-2, -1)).mean(-1).to(truth.real.dtype)
