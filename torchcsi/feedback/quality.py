"""From a precoder to each layer's SINR, and from that to a transport block's BLER and a CQI."""

import torch
from torch import Tensor

from torchcsi.channels.options import BLOCK
from torchcsi.feedback.bler import has_link_abstraction, mcs_table
from torchcsi.feedback.cqi_tables import CQI_TABLES

EFFICIENCIES = CQI_TABLES[2].efficiencies
"""Bits per resource element and layer for each CQI of table 2 (256QAM)."""

TARGET = 0.1  # the highest BLER that the reported CQI may have
WITHOUT_SIONNA = "Without the extra 'sionna' the CQI rests on three quarters of Shannon's rate"

_DATA_SYMBOLS = 12  # of a slot's 14, as in the standard's reference resource
_SHANNON_SHARE = 0.75  # that a real link reaches, as in 3GPP TR 36.942, annex A


def layer_sinr(channel: Tensor, precoder: Tensor, noise: float | Tensor) -> Tensor:
    """The SINR [..., U UEs, V layers] after each UE's linear MMSE receiver.

    Let E = H·W be a UE's effective channel for all U·V streams. A stream's mean squared error is
    its entry on the diagonal of (I + EᴴE/noise)⁻¹, and its SINR is 1/error - 1.

    Args:
        channel: H, [..., U, R receive antennas, M ports].
        precoder: [..., M, U·V], the UEs' layers in turn; a column of zeros gets an SINR of zero.
        noise: its variance, as a number or as a tensor that broadcasts to [..., U, 1, 1].
    """
    heard = (channel @ precoder[..., None, :, :]).to(torch.complex128)
    gram = heard.mH @ heard / noise
    gram.diagonal(dim1=-2, dim2=-1).add_(1)
    errors = torch.linalg.inv(gram).diagonal(dim1=-2, dim2=-1).real
    # As [..., receiving UE, intended UE, V], a UE's own layers lie on the diagonal.
    by_user = errors.unflatten(-1, (channel.shape[-3], -1))
    own = by_user.diagonal(dim1=-3, dim2=-2).mT
    return (own.reciprocal() - 1).clamp(min=0)


def block_errors(sinr: Tensor, ranks: Tensor, prbs: float, cqi_table: int = 2) -> Tensor:
    """The BLER [B, 16] of a transport block at each CQI; at CQI 0 none is sent.

    Args:
        sinr: [B, samples of the band, V layers], of which each UE has the first `ranks` [B].
        prbs: the PRBs that the transport block takes.
    """
    device = sinr.device
    ranks = ranks.to(device)
    table = mcs_table(device, cqi_table)
    mcs = torch.tensor(CQI_TABLES[cqi_table].mcs[1:], device=device)
    efficiency = torch.tensor(CQI_TABLES[cqi_table].efficiencies[1:], device=device)

    in_use = (torch.arange(sinr.shape[2], device=device) < ranks[:, None, None]).expand_as(sinr)
    samples = sinr.detach().flatten(1)[:, None]
    effective = table.effective_sinr(samples, in_use.flatten(1)[:, None], mcs)
    # CQI 1 is below the lowest MCS, so it needs less SINR, by the ratio of their Shannon limits.
    effective[:, 0] *= (2 ** table.efficiency[0] - 1) / (2 ** efficiency[0] - 1)
    bits = BLOCK * _DATA_SYMBOLS * prbs * ranks[:, None] * efficiency
    bler = table.block_error_rate(effective, mcs, bits)
    # A lower CQI fails no more often than a higher one, whatever the noise in the tables.
    bler = bler.flip(1).cummin(1).values.flip(1)
    return torch.nn.functional.pad(bler, (1, 0)).to(sinr.dtype)


def choose_cqi(
    sinr: Tensor, ranks: Tensor, prbs: float, cqi_table: int = 2
) -> tuple[Tensor, Tensor]:
    """The highest CQI [B] that meets the BLER target, and the bits per resource element [B].

    The bits are those that are expected to arrive. The arguments are those of `block_errors`.
    """
    ranks = ranks.to(sinr.device)
    efficiencies = sinr.new_tensor(CQI_TABLES[cqi_table].efficiencies)
    if has_link_abstraction():
        bler = block_errors(sinr, ranks, prbs, cqi_table)
    else:
        rate = _SHANNON_SHARE * (1 + sinr).log2().mean(1).sum(1) / ranks  # per layer
        bler = (efficiencies > rate[:, None]).to(sinr.dtype)
    cqi = (bler <= TARGET).sum(1) - 1  # the BLER rises with the CQI, and is zero at CQI 0
    success = 1 - bler.gather(1, cqi[:, None])[:, 0]
    return cqi, ranks * efficiencies[cqi] * success
