"""Notices when stored channels were probably misread, from how badly a codebook reports them."""

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.shape import likeliest_array
from torchcsi.channels.source import unit_power
from torchcsi.feedback.codebooks.config import MOST_SUBBANDS
from torchcsi.feedback.directions import user_directions
from torchcsi.feedback.streams import Encoder
from torchcsi.feedback.subbands import Subbands, count_subbands
from torchcsi.io.user_files.used_band import UsedBand
from torchcsi.metrics.sgcs import sgcs
from torchcsi.tensors import energy

_POOR_SGCS = 0.6  # UMa gives over 0.9
_PROBED_UES = 8
_LEAST_CORRELATION = 0.5  # of neighbouring subcarriers; it is near one on a real channel


def poor_reading(band: UsedBand, array: AntennaArray, subbands: Subbands) -> list[str]:
    """A note if eType II's largest report of the first UEs is far worse than it should be."""
    if array.num_ports < 8 or not 3 <= count_subbands(subbands) <= MOST_SUBBANDS:
        return []  # eType II has no such codebook
    response = band.read_users(0, min(band.num_users, _PROBED_UES), 1)[:, 0]
    response = response[response.flatten(1).any(1)]
    if not len(response):
        return []
    response = unit_power(response).values
    encoder = Encoder("etype2-6", array, subbands)
    encoder.step(response)
    assert encoder.reconstruction is not None
    score = sgcs(encoder.reconstruction, user_directions(response, subbands)).mean()
    if score > _POOR_SGCS:
        return []
    cause = _likely_cause(response.flatten(0, 1), array, band.holds == "directions")
    return [f"Even eType II's largest report has an SGCS of only {score:.2f} here: {cause}"]


def _likely_cause(response: Tensor, array: AntennaArray, holds_directions: bool) -> str:
    """Advice on what was misread, from responses [channels, M ports, N subcarriers]."""
    overlaps = torch.linalg.vecdot(response[..., 1:], response[..., :-1], dim=1)
    are_unalike = overlaps.abs().sum() < _LEAST_CORRELATION * energy(response, 3)
    if are_unalike and not holds_directions:
        return "neighbouring subcarriers are not alike, so check --axes"
    shown = likeliest_array(response)
    if shown is None:
        return (
            f"the ports show no plane waves as {array}, so check --array, --port-order and --axes"
        )
    if shown.rows != array.rows:
        return f"the ports look like --array {shown}"
    return "the directions change fast over the band, so check --subcarrier-order or add --subbands"
