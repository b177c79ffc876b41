"""Guesses an array's shape from its channels."""

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.tensors import abs2

_LEAST_PORTS = 8  # no shape is guessed for fewer
_STRONGEST_TAPS = 8  # of each channel; weaker ones mix many paths
_CLEARLY = 0.03  # by how much a shape's `beam_share` must beat that of a simpler one
# A seam is where the ports' numbers jump to the next column or polarisation. Pairs of ports across
# it break the usual phase step: their agreement with it is below this share of the other pairs'.
_SEAM = 0.6
PLANE_WAVE = 0.55  # of the energy in one beam; independent antennas reach about a quarter


def likeliest_array(response: Tensor) -> AntennaArray | None:
    """The shape under which the strongest taps of [n, M, N] look most like plane waves, if any.

    Each way to arrange the M ports is scored by its `beam_share`. The two halves of the ports may
    fit equally well as more columns or as two polarisations, so the simpler shape wins a tie.

    A smaller panel has wider beams, which always hold more of a cluster. So a shape counts only if
    the ports' phases also show a seam wherever it starts a new column or polarisation.
    """
    taps = strongest_taps(response)
    ports = response.shape[1]
    if ports < _LEAST_PORTS:
        return None

    best = None
    best_share = PLANE_WAVE
    for polarisations in (1, 2):
        for rows in range(1, ports + 1):
            columns, left_over = divmod(ports, rows * polarisations)
            if left_over or columns < 2:
                continue
            if rows > 1 and not _has_seams(taps, step=1, run=rows):
                continue
            if polarisations > 1 and not _has_seams(taps, step=rows, run=ports // 2):
                continue
            array = AntennaArray(rows, columns, polarisations)
            share = beam_share(taps, array)
            if share > best_share + _CLEARLY:
                best = array
                best_share = share
    return best


def strongest_taps(response: Tensor) -> Tensor:
    """Each channel's strongest taps, from [n, M, N] to [taps, M]."""
    taps = torch.fft.ifft(response).mT
    strongest = abs2(taps).sum(2).topk(min(_STRONGEST_TAPS, taps.shape[1])).indices
    return taps.take_along_dim(strongest[..., None], 1).flatten(0, 1)


def beam_share(taps: Tensor, array: AntennaArray) -> float:
    """The share of the energy of `taps` [n, M] that lies in each one's strongest beam."""
    panel = taps.unflatten(1, (array.polarisations, array.columns, array.rows))
    beams = abs2(torch.fft.fft2(panel, (4 * array.columns, 4 * array.rows))).sum(1)
    return float(beams.amax((1, 2)).sum() / (array.rows * array.columns * abs2(taps).sum() + 1e-30))


def _has_seams(taps: Tensor, step: int, run: int) -> bool:
    """Whether the ports of `taps` [n, M] have a seam after every `run` of them.

    A plane wave has the same phase step between all neighbours, which are `step` ports apart. A
    pair that reaches from one run into the next breaks that pattern.
    """
    pairs = taps[:, step:] * taps[:, :-step].conj()
    across = torch.arange(pairs.shape[1], device=taps.device) % run + step >= run
    usual_step = pairs[:, ~across].sum(1, keepdim=True).sgn()

    def agreement(chosen: Tensor) -> Tensor:
        """The mean cosine between the `chosen` pairs and the usual step, weighted by magnitude."""
        return (chosen * usual_step.conj()).real.sum() / chosen.abs().sum()

    return bool(agreement(pairs[:, across]) < _SEAM * agreement(pairs[:, ~across]))
