"""From a precoder to each layer's SINR, and from that to a CQI and the chance that a block fails.

The link abstraction is Sionna's: an exponential mean of the SINRs, then block error rates that were
simulated for 5G's LDPC code.
"""

from functools import cache
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.options import BLOCK
from torchcsi.channels.sionna_state import seeded_sionna
from torchcsi.checks import missing_extra
from torchcsi.feedback.subbands import Subbands, subband_widths

EFFICIENCIES = (
    *(0.0, 0.1523, 0.3770, 0.8770, 1.4766, 1.9141, 2.4063, 2.7305),
    *(3.3223, 3.9023, 4.5234, 5.1152, 5.5547, 6.2266, 6.9141, 7.4063),
)
"""Bits a resource element and layer for each CQI (TS 38.214, table 5.2.2.1-3)."""

TARGET = 0.1  # the most that a block at the reported CQI may fail
WITHOUT_SIONNA = "Without the extra 'sionna' the CQI rests on three quarters of Shannon's rate"

_DATA_SYMBOLS = 12  # of a slot's 14, as in the standard's reference resource
_MCS_TABLE, _DOWNLINK = 2, 1
_SAMPLES = 4  # of the channel in each subband, which is one a resource block on 10 MHz


def layer_sinr(channel: Tensor, precoder: Tensor, noise: float) -> Tensor:
    """The SINR [..., U users, V layers] after each user's linear MMSE receiver.

    With E what a user hears of all U·V streams, a stream's error is its entry on the diagonal of
    (I + EᴴE/noise)⁻¹, and its SINR is one over that error, less one.

    Args:
        channel: H, [..., U, R receive antennas, M ports].
        precoder: [..., M, U·V], the users' layers in turn; a column of zeros gets an SINR of zero.
    """
    heard = (channel @ precoder[..., None, :, :]).to(torch.complex128)
    gram = heard.mH @ heard / noise
    gram.diagonal(dim1=-2, dim2=-1).add_(1)
    errors = torch.linalg.inv(gram).diagonal(dim1=-2, dim2=-1).real
    own = errors.unflatten(-1, (channel.shape[-3], -1)).diagonal(dim1=-3, dim2=-2).mT
    return (own.reciprocal() - 1).clamp(min=0)


def has_link_abstraction() -> bool:
    return find_spec("sionna") is not None


def block_errors(sinr: Tensor, ranks: Tensor, blocks: float) -> Tensor:
    """The chance [B, 16] that a transport block fails at each CQI; at CQI 0 none is sent.

    Args:
        sinr: [B, samples of the band, V layers], of which each user has the first `ranks` [B].
        blocks: the resource blocks that the transport block takes.
    """
    if not has_link_abstraction():
        raise missing_extra("throughput", "sionna")
    used = torch.arange(sinr.shape[2]) < ranks.cpu()[:, None, None]
    values = (sinr.cpu().double().clamp(min=1e-6) * used)[:, None, None, :, None]
    # CQIs 2 to 15 are the odd indices of the MCS table, whose lowest stands in for CQI 1.
    mcs = (
        (2 * torch.arange(15, dtype=torch.int32) - 1).clamp(min=0)[:, None].expand(len(sinr), -1, 1)
    )
    elements = (round(BLOCK * _DATA_SYMBOLS * blocks) * ranks.cpu())[:, None, None].expand_as(mcs)
    with seeded_sionna(0):
        combine, abstraction = _link_abstraction()
        effective = combine(values.expand(-1, 15, -1, -1, -1, -1), mcs, _MCS_TABLE)
        failures = abstraction(
            mcs,
            sinr_eff=effective,
            num_allocated_re=elements,
            mcs_table_index=_MCS_TABLE,
            mcs_category=_DOWNLINK,
        )[3][..., 0]
    # Sionna has no table for the lowest code rates. They fail no more often than the next one up.
    failures = failures.clamp(0, 1).flip(1).cummin(1).values.flip(1)
    return torch.nn.functional.pad(failures, (1, 0)).to(sinr.device, sinr.dtype)


def choose_cqi(sinr: Tensor, ranks: Tensor, blocks: float) -> tuple[Tensor, Tensor]:
    """The highest CQI [B] that meets the target, and the bits a resource element [B] expected.

    The arguments are those of `block_errors`.
    """
    efficiencies = sinr.new_tensor(EFFICIENCIES)
    if has_link_abstraction():
        failures = block_errors(sinr, ranks, blocks)
    else:
        rate = 0.75 * (1 + sinr).log2().mean(1).sum(1) / ranks  # as in 3GPP TR 36.942, annex A
        failures = (efficiencies > rate[:, None]).to(sinr.dtype)
    cqi = (failures <= TARGET).sum(1) - 1
    return cqi, ranks * efficiencies[cqi] * (1 - failures.gather(1, cqi[:, None])[:, 0])


class UserLink:
    """What users with a `response` [B, R, M, N] expect of a precoder, if served alone."""

    def __init__(
        self, response: Tensor, subbands: Subbands, noise: float, by_subband: bool
    ) -> None:
        size = response.shape[-1]
        widths = torch.tensor(subband_widths(subbands, size))
        step = max(1, min(size // (_SAMPLES * len(widths)), int(widths.min())))
        samples, self._noise = slice(step // 2, None, step), noise
        self._channel = response[..., samples].movedim(-1, 1)[:, :, None]
        self._precoder_of = torch.repeat_interleave(widths)[samples]
        self._blocks = getattr(subbands, "blocks", max(size / BLOCK, len(widths)))
        own = torch.tensor(subband_widths(subbands, size, of_cqi=True))
        self._subband_of = torch.repeat_interleave(own)[samples]
        self._shares = (own / size).tolist() if by_subband else []

    def quality(self, precoder: Tensor) -> tuple[list[int], list[list[int]], Tensor]:
        """Each user's CQI and its subbands' offsets, and the bits a resource element [B] expected.

        `precoder` is [B, S, M, layers].
        """
        precoder = precoder[:, self._precoder_of].to(self._channel)
        sinr = layer_sinr(self._channel, precoder, self._noise)[:, :, 0].cpu()
        ranks = torch.full((len(sinr),), sinr.shape[2])
        cqi, rate = choose_cqi(sinr, ranks, self._blocks)
        offsets = cqi.new_zeros(len(cqi), len(self._shares))
        for subband, share in enumerate(self._shares):
            own, _ = choose_cqi(sinr[:, self._subband_of == subband], ranks, share * self._blocks)
            offsets[:, subband] = torch.where(own < cqi, 3, (own - cqi).clamp(max=2))
        return cqi.tolist(), offsets.tolist(), rate


@cache
def _link_abstraction() -> tuple[Any, Any]:
    from sionna.sys import EESM, PHYAbstraction

    return EESM(precision="double"), PHYAbstraction(precision="double")
