"""Proportional-fair scheduling of one or several UEs per cell, and their precoders.

All cells are scheduled in one batch, from the reported directions alone. A layer takes the whole
band and an equal share of the cell's power.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.network.carrier import data_elements
from torchcsi.network.link_adaptation import LinkModel
from torchcsi.tensors import abs2

_SHANNON_GAP = 10**0.2  # the MCS need about 2 dB more than Shannon's limit
_HIGHEST_EFFICIENCY = 7.4  # bits per resource element
_SEARCH_STRIDE = 4  # the search looks at every fourth subband
_LEAST_REGULARISATION = 1e-4  # keeps equal directions apart in single precision


class Candidates(NamedTuple):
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


def schedule(candidates: Candidates, max_layers: int) -> Allocation:
    """Add layers greedily for the largest Σ rate / mean throughput, then keep the best number.

    Retransmissions come first. The search goes on to `max_layers` even when a layer loses,
    because the DM-RS grow in steps.
    """
    _, num_cells, num_ues, max_rank, num_ports = candidates.directions.shape
    device = candidates.weights.device
    cells = torch.arange(num_cells, device=device)
    ue_of = torch.arange(num_ues * max_rank, device=device) // max_rank
    layer_of = torch.arange(num_ues * max_rank, device=device) % max_rank
    allowed = layer_of < candidates.most_layers[:, ue_of]
    urgent = candidates.must_send[:, ue_of]
    num_steps = max(1, min(max_layers, int(allowed.sum(1).max())))

    # The search needs one regularisation for all steps. It is that of a half-full cell.
    link = candidates.link
    regularisation = _regularisation(link, torch.ones_like(link.snr), max(1, num_steps // 2))
    directions = candidates.directions[::_SEARCH_STRIDE].flatten(2, 3)
    forcing = _ZeroForcing(directions, regularisation[:, ue_of], num_steps)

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

    totals = torch.arange(num_steps + 1, device=device)
    total = (utility * data_elements(totals, num_ports)).argmax(1)
    width = max(1, int(total.max()))
    chosen = chosen[:, :width]
    in_use = totals[:width] < total[:, None]
    layers = torch.zeros_like(layers).scatter_add_(1, ue_of[chosen], in_use.long())
    return Allocation(chosen, in_use, layers)


def precode(candidates: Candidates, allocation: Allocation) -> Precoding:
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
    candidates: Candidates, forcing: "_ZeroForcing", chosen: Tensor, layers: Tensor, ue_of: Tensor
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


class _ZeroForcing:
    """What zero forcing would cost each layer, kept up to date as layers are added.

    Let A = H·Hᴴ + diag α over all K candidate layers, and Φ be its block of the n chosen ones.
    Layer i keeps the share 1/[Φ⁻¹]_ii - α_i of its gain. For each candidate k this class holds
    b_k = Φ⁻¹·A[chosen, k] and the Schur complement d_k = A_kk - A[k, chosen]·b_k. By the inverse
    of a bordered matrix, adding k raises [Φ⁻¹]_ii by |b_ik|²/d_k, and its own entry is 1/d_k.

    Args:
        rows: H, [S subbands, C cells, K, M ports].
        regularisation: α, [C, K].
        most: the most layers that will be added.
    """

    def __init__(self, rows: Tensor, regularisation: Tensor, most: int) -> None:
        num_subbands, num_cells, num_candidates, _ = rows.shape
        self._cells = torch.arange(num_cells, device=rows.device)
        self._alpha = regularisation
        self._gram = rows @ rows.mH
        self._gram.diagonal(dim1=-2, dim2=-1).add_(regularisation)
        self._schur = self._gram.diagonal(dim1=-2, dim2=-1).real.clone()
        self._count = 0
        self._b = rows.new_zeros(most, num_subbands, num_cells, num_candidates)
        self._chosen_rows = torch.zeros_like(self._b)
        self._chosen_alpha = regularisation.new_zeros(most, num_cells)
        self._inverse_diagonal = regularisation.new_zeros(most, num_subbands, num_cells)

    def gains_after_adding(self) -> tuple[Tensor, Tensor]:
        """The shares kept by the chosen layers, [C, n, K], and by the added one, [C, K].

        They are harmonic means over the subbands, since the worst subbands decide a block's fate.
        """
        count = self._count
        own_inverse = self._schur.reciprocal()
        growth = (abs2(self._b[:count]) * own_inverse).mean(1)
        inverse = self._inverse_diagonal[:count].mean(1)[..., None] + growth
        of_chosen = inverse.reciprocal() - self._chosen_alpha[:count, :, None]
        of_added = own_inverse.mean(0).reciprocal() - self._alpha
        return of_chosen.clamp(min=0).transpose(0, 1), of_added.clamp(min=0)

    def add(self, new: Tensor, found: Tensor) -> None:
        """Add candidate `new` [C] in the cells that `found` [C] one."""
        count = self._count
        cells = self._cells
        row = self._gram[:, cells, new]
        b_new = self._b[:count, :, cells, new]
        schur_new = self._schur[:, cells, new]
        unexplained = row - (b_new.conj()[..., None] * self._chosen_rows[:count]).sum(0)
        coefficients = unexplained * (found / schur_new)[..., None]

        self._b[:count].addcmul_(b_new[..., None], coefficients, value=-1)
        self._b[count] = coefficients
        self._schur -= abs2(coefficients) * schur_new[..., None]
        self._schur.clamp_(min=self._alpha)
        self._inverse_diagonal[:count] += abs2(b_new) / schur_new
        self._inverse_diagonal[count] = schur_new.reciprocal()
        self._chosen_rows[count] = row
        self._chosen_alpha[count] = self._alpha[cells, new]
        self._count += 1
