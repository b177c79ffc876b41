"""What the UEs receive from all cells, and the SINR after their MMSE-IRC receivers."""

import math

import torch
from torch import Tensor

from torchcsi.network.grouping import by_cell
from torchcsi.tensors import abs2, complex_normal

# A receiver cannot null a signal by more than 60 dB, and neither can single precision.
_DYNAMIC_RANGE = 1e-6

# One CDM group of DM-RS over two PRBs, which are the smallest bundle that shares a precoder.
_DMRS_SAMPLES = 16


def received_layers(channels: Tensor, rows: Tensor, cells: Tensor, precoders: Tensor) -> Tensor:
    """H·W for N links, [S subbands, N, R receive antennas, L layers].

    The links of one cell share its precoder, so they are stacked into one matrix product.

    Args:
        channels: [S, stored channels, R, M ports].
        rows: [N], which of them each link has now.
        cells: [N], the cell at the other end of each link.
        precoders: [S, C cells, M, L].
    """
    num_subbands, _, num_antennas, num_ports = channels.shape
    num_cells = precoders.shape[1]
    table = by_cell(cells, num_cells)
    stacked = channels.index_select(1, rows[table.items].flatten())
    received = stacked.view(num_subbands, num_cells, -1, num_ports) @ precoders
    received = received.view(num_subbands, -1, num_antennas, precoders.shape[-1])
    return received.index_select(1, table.places)


def mmse_irc_sinr(
    wanted: Tensor, interference: Tensor, noise: Tensor, generator: torch.Generator | None = None
) -> Tensor:
    """Each layer's SINR [..., V] after an MMSE receiver with interference rejection combining.

    With G the wanted layers and Q = J·Jᴴ + noise·I the covariance of everything else, the UE forms
    the filters F = (Ĝ·Ĝᴴ + Q̂)⁻¹·Ĝ from its estimates of the two. Then

        SINR_v = |f_vᴴ·g_v|² / (Σ_{j≠v} |f_vᴴ·g_j|² + f_vᴴ·Q·f_v·(1 + 1/n)).

    Both estimates rest on n resource elements of DM-RS: the error of Ĝ has the covariance Q/n, and
    Q̂ is a sample covariance. The term 1/n is the error in the gain by which the UE then divides.

    Args:
        wanted: G, [..., R receive antennas, V layers]. A column of zeros gets an SINR of zero.
        interference: J, [..., R, any number of layers].
        noise: [...], its power on each antenna.
        generator: on the CPU, for the errors of the estimates. Without it they are exact.
    """
    covariance = interference @ interference.mH
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    diagonal += (noise + _DYNAMIC_RANGE * diagonal.real.sum(-1))[..., None]
    # From here on the antennas are combined so that Q = I, which changes no SINR.
    root = torch.linalg.cholesky_ex(covariance).L
    wanted = torch.linalg.solve_triangular(root, wanted, upper=False)

    num_antennas, num_layers = wanted.shape[-2:]
    identity = torch.eye(num_layers, device=wanted.device)
    estimate = wanted
    combined = wanted
    noise_rise = 1.0
    if generator is not None:
        shape = (*wanted.shape[:-2], num_antennas, num_layers + _DMRS_SAMPLES)
        white = complex_normal(shape, generator).to(wanted.device) / math.sqrt(_DMRS_SAMPLES)
        errors, samples = white.tensor_split([num_layers], -1)
        estimate = wanted + errors * (wanted != 0).any(-2, keepdim=True)
        combined = torch.linalg.solve_ex(samples @ samples.mH, estimate).result
        noise_rise += 1 / _DMRS_SAMPLES
    # By the matrix inversion lemma F = Q̂⁻¹·Ĝ·(I + Ĝᴴ·Q̂⁻¹·Ĝ)⁻¹, which is well conditioned.
    filters = combined @ torch.linalg.inv_ex(identity + estimate.mH @ combined).inverse

    powers = abs2(filters.mH @ wanted)
    signal = powers.diagonal(dim1=-2, dim2=-1)
    rest = (powers * (1 - identity)).sum(-1) + noise_rise * abs2(filters).sum(-2)
    return signal / rest.clamp(min=1e-30)
