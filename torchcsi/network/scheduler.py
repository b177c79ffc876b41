"""Proportional-fair scheduling of one or several UEs per cell, and their precoders.

All cells are scheduled in one batch, from the reported directions alone. A layer takes the whole
band and an equal share of the cell's power.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.network.link_adaptation import LinkModel
from torchcsi.network.zero_forcing import ZeroForcingLoss
from torchcsi.tensors import abs2

_SHANNON_GAP = 10**0.2  # the MCS need about 2 dB more than Shannon's limit
_HIGHEST_EFFICIENCY = 7.4  # bits per resource element
_SEARCH_STRIDE = 4  # the search looks at every fourth subband
_LEAST_REGULARISATION = 1e-4  # keeps equal directions apart in single precision


class CellCandidates(NamedTuple):
    """The Q UEs in each of C cells that could be served in this slot.

    Attributes:
        directions: [S subbands, C, Q, V layers, M ports], as reported, with unit norm.
        link: the gNB's model of each link, [C, Q].
        weights: [C, Q], one over each UE's mean throughput.
        most_layers: [C, Q]; zero for an empty place.
        must_send: [C, Q], whether all those layers are a retransmission that is due.
    """

    directions: Tensor
    link: LinkModel
    weights: Tensor
    most_layers: Tensor
    must_send: Tensor


class Allocation(NamedTuple):
    """What the cells send, on L layers at most.

    Attributes:
        chosen: [C, L], each layer as the index q·V + v of layer v of UE q.
        in_use: [C, L]; a cell's layers come first.
        layers: [C, Q], how many each UE gets. They are its first ones.
    """

    chosen: Tensor
    in_use: Tensor
    layers: Tensor


class Precoding(NamedTuple):
    """The precoders [S, C, M, L] of unit total power, and the SINR [C, L] that the gNB expects."""

    precoders: Tensor
    sinr: Tensor


def schedule(candidates: CellCandidates, elements: Tensor) -> Allocation:
    """Add layers greedily for the largest Σ rate / mean throughput, then keep the best number.

    Retransmissions come first. The search goes on even when a layer loses, because the DM-RS grow
    in steps.

    Args:
        elements: the data's resource elements per layer, for 0 layers up to the most allowed.
    """
    _, num_cells, num_ues, max_rank, _ = candidates.directions.shape
    device = candidates.weights.device
    cells = torch.arange(num_cells, device=device)
    ue_of = torch.arange(num_ues * max_rank, device=device) // max_rank
    layer_of = torch.arange(num_ues * max_rank, device=device) % max_rank
    allowed = layer_of < candidates.most_layers[:, ue_of]
    urgent = candidates.must_send[:, ue_of]
    num_steps = max(1, min(len(elements) - 1, int(allowed.sum(1).max())))

    # The search needs one regularisation for all steps. It is that of a half-full cell.
    link = candidates.link
    regularisation = _regularisation(link, torch.ones_like(link.snr), max(1, num_steps // 2))
    directions = candidates.directions[::_SEARCH_STRIDE].flatten(2, 3)
    forcing = ZeroForcingLoss(directions, regularisation[:, ue_of], num_steps)

    layers = torch.zeros_like(candidates.most_layers)
    chosen = layers.new_zeros(num_cells, num_steps)
    utility = torch.zeros(num_cells, num_steps + 1, device=device)
    for step in range(num_steps):
        is_next = allowed & (layer_of == layers[:, ue_of])
        is_due = is_next & urgent
        any_due = is_due.any(1)
        eligible = torch.where(any_due[:, None], is_due, is_next)
        sums = _weighted_rates(candidates, forcing, chosen[:, :step], layers, ue_of)
        best_sum, best = sums.masked_fill(~eligible, -math.inf).max(1)
        found = eligible.any(1)

        chosen[:, step] = best
        layers[cells, ue_of[best]] += found
        forcing.add(best, found)
        utility[:, step].masked_fill_(any_due, -math.inf)
        utility[:, step + 1] = best_sum

    total = (utility * elements[: num_steps + 1]).argmax(1)
    width = max(1, int(total.max()))
    chosen = chosen[:, :width]
    in_use = torch.arange(width, device=device) < total[:, None]
    layers = torch.zeros_like(layers).scatter_add_(1, ue_of[chosen], in_use.long())
    return Allocation(chosen, in_use, layers)


def best_alone(candidates: CellCandidates) -> CellCandidates:
    """With only one UE left in each cell: a retransmission's, or the proportional-fair choice."""
    layers = candidates.most_layers.clamp(min=1)
    rate = candidates.most_layers * candidates.link.sinr(layers, layers).log1p()
    priority = (rate * candidates.weights).masked_fill(candidates.must_send, math.inf)
    places = torch.arange(priority.shape[1], device=priority.device)
    is_best = places == priority.argmax(1, keepdim=True)
    return candidates._replace(most_layers=candidates.most_layers * is_best)


def precode(candidates: CellCandidates, allocation: Allocation) -> Precoding:
    """Regularised zero forcing (RZF), W = Hᴴ·(H·Hᴴ + diag α)⁻¹, with columns of equal power.

    The rows of H are the chosen directions. α is each layer's noise and leakage over its signal.
    """
    max_rank = candidates.directions.shape[3]
    cells = torch.arange(len(allocation.chosen), device=allocation.chosen.device)[:, None]
    ues = allocation.chosen // max_rank
    link = LinkModel(*(field[cells, ues] for field in candidates.link))
    own = allocation.layers[cells, ues].clamp(min=1)
    total = allocation.in_use.sum(1, keepdim=True).clamp(min=1)

    rows = (
        candidates.directions.flatten(2, 3)[:, cells, allocation.chosen]
        * allocation.in_use[..., None]
    )
    gram = rows @ rows.mH + torch.diag_embed(_regularisation(link, own, total))
    columns = torch.linalg.solve_ex(gram, rows).result
    norms = abs2(columns).sum(-1, keepdim=True).sqrt().clamp(min=1e-20)
    precoders = (columns / norms).mH.resolve_conj()

    # Regularisation lets some of each layer through to the directions of the other UEs.
    gains = abs2(rows @ precoders)
    kept = gains.diagonal(dim1=-2, dim2=-1)
    crosstalk = (gains * (ues[:, :, None] != ues[:, None, :])).sum(-1)
    clean = total + link.leaked(own, total)
    by_subband = link.sinr(own, total) * kept * clean / (clean + link.snr * crosstalk)
    sinr = by_subband.log1p().mean(0).expm1()
    return Precoding(precoders / total[..., None].sqrt(), sinr)


def _regularisation(link: LinkModel, own: Tensor, total: Tensor | int) -> Tensor:
    return ((total + link.leaked(own, total)) / link.snr).clamp(min=_LEAST_REGULARISATION)


def _weighted_rates(
    candidates: CellCandidates,
    forcing: ZeroForcingLoss,
    chosen: Tensor,
    layers: Tensor,
    ue_of: Tensor,
) -> Tensor:
    """Σ rate / mean throughput [C, K] of a cell that adds layer k to those `chosen` [C, n]."""
    total = chosen.shape[1] + 1
    max_rank = candidates.directions.shape[3]
    own = layers.clamp(min=1)
    sinr_now = candidates.link.sinr(own, total)
    sinr_with_more = candidates.link.sinr((layers + 1).clamp(max=max_rank), total)
    kept_by_chosen, kept_by_new = forcing.gains_after_adding()

    ues = ue_of[chosen]
    same_ue = ues[:, :, None] == ue_of
    sinr = torch.where(
        same_ue, sinr_with_more.gather(1, ues)[..., None], sinr_now.gather(1, ues)[..., None]
    )
    of_chosen = candidates.weights.gather(1, ues)[..., None] * _rate(sinr * kept_by_chosen)
    of_new = candidates.weights[:, ue_of] * _rate(sinr_with_more[:, ue_of] * kept_by_new)
    return of_chosen.sum(1) + of_new


def _rate(sinr: Tensor) -> Tensor:
    return (1 + sinr / _SHANNON_GAP).log2().clamp(max=_HIGHEST_EFFICIENCY)
