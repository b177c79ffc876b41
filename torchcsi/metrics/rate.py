"""The downlink's rate: a precoder from the estimates, each UE's SINR, and Shannon's formula."""

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require
from torchcsi.feedback.quality import layer_sinr
from torchcsi.tensors import abs2


def zero_forcing(estimate: Tensor, noise: float) -> Tensor:
    """The regularised zero-forcing precoder Ĥᴴ(ĤĤᴴ + noise·I)⁻¹, with columns of unit norm.

    Args:
        estimate: Ĥ, [..., streams, M ports].
        noise: the noise power over the transmit power per UE.

    Returns:
        [..., M, streams].
    """
    gram = estimate @ estimate.mH
    gram.diagonal(dim1=-2, dim2=-1).add_(noise)
    precoder = torch.linalg.solve(gram, estimate).mH
    power = abs2(precoder).sum(-2, keepdim=True)
    return precoder / power.where(power > 0, 1).sqrt()  # a UE of whom nothing is known gets zeros


def shared_sinr(known: Tensor, channel: Tensor, snr_db: float) -> Tensor:
    """The SINR [..., U, V] of U UEs that are served together by regularised zero forcing.

    Each UE gets an equal share of the power, and splits it equally among its layers.

    Args:
        known: what the gNB takes for each layer's channel, [..., U UEs, V layers, M ports]. A
            layer of zeros is not in use.
        channel: the true H, [..., U, R receive antennas, M].
        snr_db: the total transmit power over the noise power, for a channel with |H| = 1.
    """
    num_ues, num_layers = known.shape[-3:-1]
    known = known.to(torch.complex128)
    noise = num_ues * 10 ** (-snr_db / 10)  # relative to one UE's share of the power

    ranks = (known != 0).any(-1).sum(-1).clamp(min=1)
    rank_of_stream = ranks.repeat_interleave(num_layers, -1)
    beams = zero_forcing(known.flatten(-3, -2), noise)
    precoder = beams / rank_of_stream.double().sqrt()[..., None, :]
    return layer_sinr(channel.to(torch.complex128), precoder, noise)


@checks_arguments
def sum_rate(estimate: Tensor, truth: Tensor, snr_db: float) -> Tensor:
    """The sum over the UEs of log2(1 + SINR), averaged over the subcarriers: [...] in bit/s/Hz.

    The gNB sends one layer to each UE, by regularised zero forcing and with equal powers. The
    pilots' overhead is not deducted.

    Args:
        estimate: what the precoder is built from, [..., U UEs, M ports, N subcarriers].
        truth: the true response, of the same shape. For UEs that combine R receive antennas it is
            [..., U, R, M, N].
        snr_db: the total transmit power over the noise power, for a channel with |H| = 1.
    """
    has_one_antenna = truth.ndim == estimate.ndim >= 3
    channel = truth[..., None, :, :] if has_one_antenna else truth
    require(
        estimate.ndim >= 3 and estimate.shape == channel.shape[:-3] + channel.shape[-2:],
        f"estimate {list(estimate.shape)} and truth {list(truth.shape)} must be [..., U, M, N]",
    )
    known = estimate.movedim(-1, -3)[..., None, :]  # [..., N, U, one layer, M]
    sinr = shared_sinr(known, channel.movedim(-1, -4), snr_db)
    rate_per_subcarrier = (1 + sinr).log2().sum((-2, -1))
    return rate_per_subcarrier.mean(-1).to(truth.real.dtype)
