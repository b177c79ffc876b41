"""How a UE chooses the RI and the CQI that go with its precoder.

For each allowed rank it works out every layer's SINR if it were served alone, and from that a CQI.
It reports the rank with the highest expected throughput.

Shapes use B UEs, R antennas per UE, V layers, S subbands, M ports and N subcarriers. Only the
Doppler codebook has more than one interval of time in a report.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.options import BLOCK
from torchcsi.checks import require
from torchcsi.feedback.directions import precoder_of, user_layers
from torchcsi.feedback.quality import choose_cqi, layer_sinr
from torchcsi.feedback.subbands import BandwidthPart, Subbands, subband_widths

_SAMPLES_PER_SUBBAND = 4  # subcarriers at which the SINR is worked out; one per PRB in 4 PRBs

# Two of the codes for a subband's CQI (TS 38.214, table 5.2.2.1-1).
_CODE_TWO_OR_MORE_ABOVE = 2
_CODE_BELOW_WIDEBAND = 3


class Csi(NamedTuple):
    """The channel state information of B UEs.

    Attributes:
        layers: directions [B, intervals, V, S subbands, M ports], with zeros beyond a UE's rank.
        rank: [B].
        cqi: [B], wideband.
        cqi_offsets: [B, subbands with a CQI], as sent: 0 for the wideband CQI, 1 for one more,
            2 for at least two more and 3 for less.
    """

    layers: Tensor
    rank: Tensor
    cqi: Tensor
    cqi_offsets: Tensor


def measured_layers(response: Tensor, subbands: Subbands, ranks: Sequence[int]) -> Tensor:
    """The eigenvectors [B, V, S, M] of channels [B, R, M, N], up to the highest possible rank."""
    possible = ranks_for_antennas(ranks, response.shape[1])
    return user_layers(response, subbands, max(possible))


def ranks_for_antennas(ranks: Sequence[int], antennas: int) -> list[int]:
    """Those of the allowed `ranks` that a UE with so many `antennas` can receive."""
    possible = [rank for rank in ranks if rank <= antennas]
    require(possible, f"rank {min(ranks)} needs {min(ranks)} antennas per UE, not {antennas}")
    return possible


def unquantised_csi(
    layers: Tensor,
    response: Tensor | None,
    subbands: Subbands,
    ranks: Sequence[int],
    snr_db: float | Tensor = 20.0,
    subband_cqi: bool = False,
    cqi_table: int = 2,
) -> Csi:
    """What UEs would report if their `layers` [B, intervals, V, S, M] needed no codec.

    The other arguments are those of `choose_rank`, and `ranks` are those allowed.
    """
    candidates = [layers[:, :, :rank] for rank in possible_ranks(ranks, layers)]
    if response is None:
        return without_cqi(candidates[-1], count_cqi_subbands(subbands) if subband_cqi else 0)
    return choose_rank(candidates, response, subbands, snr_db, subband_cqi, cqi_table)


def possible_ranks(ranks: Sequence[int], layers: Tensor) -> list[int]:
    """Those of the allowed `ranks` for which there are enough `layers` [B, intervals, V, S, M]."""
    possible = [rank for rank in ranks if rank <= layers.shape[2]]
    require(possible, f"rank {min(ranks)} needs as many layers, not {layers.shape[2]}")
    return possible


def count_cqi_subbands(subbands: Subbands) -> int:
    """How many subbands have a CQI of their own, if that is configured."""
    return len(subbands.cqi_widths) if isinstance(subbands, BandwidthPart) else subbands


def without_cqi(layers: Tensor, cqi_subbands: int) -> Csi:
    """All the `layers` [B, intervals, V, S, M], with a CQI of 0."""
    zeros = torch.zeros(len(layers), dtype=torch.long, device=layers.device)
    offsets = zeros.new_zeros(len(layers), cqi_subbands)
    return Csi(layers, rank=zeros + layers.shape[2], cqi=zeros, cqi_offsets=offsets)


def choose_rank(
    candidates: Sequence[Tensor],
    response: Tensor,
    subbands: Subbands,
    snr_db: float | Tensor,
    subband_cqi: bool = False,
    cqi_table: int = 2,
) -> Csi:
    """Each UE's candidate with the highest expected throughput; the lowest rank wins a tie.

    Args:
        candidates: the layers [B, intervals, rank, S, M] that the gNB would have at each rank, in
            ascending order. The CQI is for their first interval.
        response: the channels [B, R, M, N].
        snr_db: the transmit power over the noise for |H| = 1, as a number or per UE, [B].
        subband_cqi: whether each subband gets a CQI too.
    """
    users = len(response)
    device = response.device
    band = _SampledBand(subbands, response.shape[-1])
    channel = response[..., band.samples].movedim(-1, 1)[:, :, None]  # [B, samples, 1, R, M]
    noise = 10 ** (-checked_snr(snr_db, users, device) / 10)
    highest = candidates[-1].shape[2]

    # Unused layers are padded with zeros, so that all candidates are scored in one batch. Its row
    # c·B + b is candidate c of UE b.
    padded_sinr = []
    padded_layers = []
    for layers in candidates:
        unused = highest - layers.shape[2]
        precoder = precoder_of(layers[:, 0]).to(channel)[:, band.precoder_of_sample]
        sinr = layer_sinr(channel, precoder, noise.view(-1, 1, 1, 1, 1))[:, :, 0]
        padded_sinr.append(torch.nn.functional.pad(sinr, (0, unused)))
        padded_layers.append(torch.nn.functional.pad(layers, (0, 0, 0, 0, 0, unused)))
    all_sinr = torch.cat(padded_sinr)
    all_ranks = torch.tensor([layers.shape[2] for layers in candidates], device=device)
    all_ranks = all_ranks[:, None].expand(-1, users).flatten()
    all_cqi, throughput = choose_cqi(all_sinr, all_ranks, band.prbs, cqi_table)

    best = throughput.view(-1, users).argmax(0)
    chosen = best * users + torch.arange(users, device=device)
    rank = all_ranks[chosen]
    cqi = all_cqi[chosen]
    offsets = cqi.new_zeros(users, 0)
    if subband_cqi:
        offsets = _cqi_offsets(all_sinr[chosen], rank, cqi, band, cqi_table)
    return Csi(torch.cat(padded_layers)[chosen], rank, cqi, offsets)


def checked_snr(snr_db: float | Tensor, users: int, device: torch.device) -> Tensor:
    """One SNR in dB, or one per UE, as a tensor [B]."""
    values = snr_db if isinstance(snr_db, Tensor) else np.asarray(snr_db)
    is_real = not values.is_complex() if isinstance(values, Tensor) else values.dtype.kind in "fiu"
    require(
        is_real and tuple(values.shape) in ((), (users,)),
        f"snr_db must be a real number, or one for each of the {users} UEs",
    )
    snr = torch.as_tensor(values).detach().to(device, torch.float64).expand(users)
    require((snr.abs() <= 1000).all(), "snr_db must be finite, and within ±1000 dB")
    return snr


class _SampledBand:
    """The subcarriers at which a UE works out its SINR, a few in each subband.

    Attributes:
        samples: a slice of the N subcarriers.
        precoder_of_sample: [samples], the index of the precoder that each one gets.
        prbs: of the whole band.
        cqi_subbands: for each subband with a CQI, its slice of the samples and its PRBs.
    """

    def __init__(self, subbands: Subbands, size: int) -> None:
        widths = subband_widths(subbands, size)
        even_step = size // (_SAMPLES_PER_SUBBAND * len(widths))
        step = max(1, min(even_step, min(widths)))  # the narrowest subband must get a sample too
        self.samples = slice(step // 2, None, step)
        self.precoder_of_sample = np.repeat(np.arange(len(widths)), widths)[self.samples].copy()
        self.prbs = max(size / BLOCK, len(widths))
        if isinstance(subbands, BandwidthPart):
            self.prbs = subbands.prbs

        cqi_widths = subband_widths(subbands, size, of_cqi=True)
        sampled_subcarriers = np.arange(size)[self.samples]
        edges = np.searchsorted(sampled_subcarriers, np.cumsum([0, *cqi_widths])).tolist()
        self.cqi_subbands = [
            (slice(edges[index], edges[index + 1]), width / size * self.prbs)
            for index, width in enumerate(cqi_widths)
        ]


def _cqi_offsets(
    sinr: Tensor, rank: Tensor, wideband_cqi: Tensor, band: _SampledBand, cqi_table: int
) -> Tensor:
    """Each subband's differential CQI [B, subbands] (TS 38.214, table 5.2.2.1-1)."""
    subband_cqis = []
    for samples, prbs in band.cqi_subbands:
        cqi, _ = choose_cqi(sinr[:, samples], rank, prbs, cqi_table)
        subband_cqis.append(cqi)
    difference = torch.stack(subband_cqis, 1) - wideband_cqi[:, None]
    code_if_not_below = difference.clamp(max=_CODE_TWO_OR_MORE_ABOVE)
    return torch.where(difference < 0, _CODE_BELOW_WIDEBAND, code_if_not_below)
