"""The fixed tables of a panel and a number of subbands: DFT beams, delays and their positions."""

import math

import torch
from torch import Tensor, nn

from torchcsi.channels.array import AntennaArray
from torchcsi.feedback.pursuit.arithmetic import constant, phasor_table, rounded, single

_COLUMN_OVERSAMPLING = 4
_ROW_OVERSAMPLING = 2

PLACE_FEATURES = 3


class Geometry(nn.Module):
    """Tables for P polarisations, K ports per polarisation and S subbands.

    Attributes:
        subband_norm: 1/√S. Directions are scaled by it, so that a layer has unit energy.
        beam_bits: the length of a first report's index of a beam and a polarisation.
        to_delays, to_subbands: [S, S], the unitary DFT and its inverse, applied from the right.
        beams: [K ports, K beams], the orthonormal DFT beams.
        steering: [beams, K ports], the oversampled beams, with entries of magnitude one.
        turns: [8 or 1, P, P], pairs of orthogonal polarisations, as columns.
        beam_shift: [K], the phase ramp that moves a beam by half a DFT beam.
        delay_shifts: [2, S], ones, and the ramp that adds half a delay.
        beam_places: [K, 3], where each DFT beam lies relative to beam 0.
        delay_places: [S, 3], the same for each delay.
    """

    to_delays: Tensor
    to_subbands: Tensor
    beams: Tensor
    steering: Tensor
    turns: Tensor
    beam_shift: Tensor
    delay_shifts: Tensor
    beam_places: Tensor
    delay_places: Tensor

    def __init__(self, array: AntennaArray, subbands: int, exact: bool = True) -> None:
        super().__init__()
        self.array = array
        self.subbands = subbands
        self.polarisations = array.polarisations
        self.num_beams = array.rows * array.columns
        self.subband_norm = constant(1 / math.sqrt(subbands))
        column_beams = _oversampled(array.columns, _COLUMN_OVERSAMPLING)
        row_beams = _oversampled(array.rows, _ROW_OVERSAMPLING)
        turns = _polarisation_turns(array.polarisations)
        self.beam_bits = (column_beams * row_beams * len(turns)).bit_length() - 1

        delays = torch.arange(subbands)
        to_delays = phasor_table(torch.outer(delays, delays), subbands, math.sqrt(subbands))
        tables = {
            "to_delays": to_delays,
            "to_subbands": to_delays.conj().resolve_conj(),
            "beams": _beams(array, array.columns, array.rows, math.sqrt(self.num_beams)).T,
            "steering": _beams(array, column_beams, row_beams, 1.0),
            "turns": turns,
            "beam_shift": phasor_table(
                _along_longer_side(array), 2 * max(array.rows, array.columns)
            ),
            "delay_shifts": phasor_table(torch.outer(torch.arange(2), -delays), 2 * subbands),
            "beam_places": _beam_places(array),
            "delay_places": _delay_places(subbands),
        }
        for name, table in tables.items():
            self.register_buffer(name, table if exact else single(table), persistent=False)


def _oversampled(elements: int, factor: int) -> int:
    """The number of beams along one side of the panel: a power of two."""
    return 1 if elements == 1 else 1 << (elements * factor - 1).bit_length()


def _beams(array: AntennaArray, column_beams: int, row_beams: int, norm: float) -> Tensor:
    """Evenly spaced beams [column_beams · row_beams, K ports]."""
    port = torch.arange(array.rows * array.columns)
    beam = torch.arange(column_beams * row_beams)
    along_columns = torch.outer(beam // row_beams, port // array.rows) * row_beams
    along_rows = torch.outer(beam % row_beams, port % array.rows) * column_beams
    return phasor_table(along_columns + along_rows, column_beams * row_beams, norm)


def _along_longer_side(array: AntennaArray) -> Tensor:
    """Each port's column [K], or its row if the panel has more rows than columns."""
    port = torch.arange(array.rows * array.columns)
    return port // array.rows if array.columns >= array.rows else port % array.rows


def _polarisation_turns(polarisations: int) -> Tensor:
    """Unitary matrices [8 or 1, P, P] whose first columns are the polarisations to choose from.

    On the Poincaré sphere those eight are the corners of two squares, one in each hemisphere.
    """
    if polarisations == 1:
        return torch.ones(1, 1, 1, dtype=torch.complex128)
    index = torch.arange(8)
    larger, smaller = torch.tensor([0.75, 0.25], dtype=torch.float64).sqrt()
    is_even = index % 2 == 0
    first = rounded(torch.where(is_even, larger, smaller)).to(torch.complex128)
    second = rounded(rounded(torch.where(is_even, smaller, larger)) * phasor_table(index, 8))
    return torch.stack([first, -second.conj(), second, first], 1).view(-1, 2, 2)


def _closeness(index: Tensor, size: int) -> Tensor:
    """1/(1 + distance from index 0), on a circle of `size`."""
    distance = torch.minimum(index, size - index).double()
    return rounded(torch.ones_like(distance) / (1 + distance))


def _beam_places(array: AntennaArray) -> Tensor:
    beam = torch.arange(array.rows * array.columns)
    columns = _closeness(beam // array.rows, array.columns)
    rows = _closeness(beam % array.rows, array.rows)
    return torch.stack([(beam == 0).double(), columns, rows], 1)


def _delay_places(subbands: int) -> Tensor:
    delay = torch.arange(subbands)
    closeness = _closeness(delay, subbands)
    # Weaker paths mostly come after the strongest, so the side matters.
    side = torch.sign(subbands - 2 * delay) * (delay > 0)
    return torch.stack([(delay == 0).double(), closeness, 2 * side * closeness], 1)
