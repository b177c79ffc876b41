"""The downlink's rate: a precoder from the estimates, then each user's SINR, then Shannon."""

import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.tensors import abs2


def zero_forcing(estimate: Tensor, noise: float) -> Tensor:
    """Regularised zero forcing [..., M ports, U users] for an `estimate` [..., U, M].

    Each column has unit norm, and `noise` is the noise power over a user's transmit power.
    """
    gram = estimate @ estimate.mH
    gram.diagonal(dim1=-2, dim2=-1).add_(noise)
    precoder = torch.linalg.solve(gram, estimate).mH
    return precoder / abs2(precoder).sum(-2, keepdim=True).clamp(min=1e-300).sqrt()


def sinr(channel: Tensor, precoder: Tensor, noise: float) -> Tensor:
    """Each user's SINR [..., U] after a linear MMSE receiver.

    With e_v = H_u·w_v what user u hears of stream v, it is e_uᴴ·(Σ_(v≠u) e_v·e_vᴴ + noise·I)⁻¹·e_u.

    Args:
        channel: H, [..., U users, R receive antennas, M ports].
        precoder: w, [..., M, U].
        noise: the noise power over a user's transmit power.
    """
    heard = channel @ precoder[..., None, :, :]
    wanted = heard.diagonal(dim1=-3, dim2=-1).mT
    others = heard * ~torch.eye(heard.shape[-1], dtype=torch.bool, device=heard.device)[:, None]
    covariance = others @ others.mH
    covariance.diagonal(dim1=-2, dim2=-1).add_(noise)
    return torch.linalg.vecdot(
        wanted, torch.linalg.solve(covariance, wanted[..., None])[..., 0]
    ).real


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
    noise = estimate.shape[-3] * 10 ** (-snr_db / 10)
    precoder = zero_forcing(estimate.movedim(-1, -3).to(torch.complex128), noise)
    ratios = sinr(channel.movedim(-1, -4).to(torch.complex128), precoder, noise)
    return (1 + ratios).log2().sum(-1).mean(-1).to(truth.real.dtype)
