"""The format of the closed loop's pilots and of its report.

A slot's pilots are, in this order:

    4 pilots for each of V values    their sum is the error of the gNB's prediction
    8 reference pilots               their sum gives the UE its gain and phase
    1 silent pilot                   it shows the noise

The report holds, in this order:

    2·V bits     the signs of the real and imaginary part of each value · conj(reference)
    4 or 5 bits  the level: the values' mean power over the reference's, on a logarithmic scale
    2 bits       the noise's power over the values'
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import require_range
from torchcsi.tensors import abs2

PILOTS_PER_VALUE = 4
REFERENCE_PILOTS = 8

_LOWEST_LEVEL = -15.0  # as a power of two
_LEVEL_OCTAVES = 16.0  # from there to the highest
_NOISE_BITS = 2
# The quantiser of the noise's power over the values': its thresholds, and what the gNB reads for
# each of its four cells. That ratio can exceed one, since it comes from a single sample of noise.
_NOISE_EDGES = (1 / 64, 1 / 12, 1 / 2)
_NOISE_SHARES = (1 / 128, 1 / 24, 1 / 4, 1.15)


class PilotParts(NamedTuple):
    """Something of each pilot, split by the pilots' job.

    Attributes:
        values: with the axis of P pilots replaced by [V, 4].
        reference: with it replaced by [8].
        silent: with it replaced by [1].
    """

    values: Tensor
    reference: Tensor
    silent: Tensor


class LoopReport(NamedTuple):
    """A report as the gNB reads it.

    Attributes:
        signs: [..., V], each ±1 ± j.
        level: [...], the values' mean power over the reference's.
        noise: [...], a value's noise over that mean power, from a single sample of the noise.
    """

    signs: Tensor
    level: Tensor
    noise: Tensor


@dataclass(frozen=True)
class ReportFormat:
    """The pilots and the fields of a report with a payload of `bits`."""

    bits: int

    def __post_init__(self) -> None:
        require_range("the closed loop's bits", self.bits, 10, 1024)

    @property
    def num_values(self) -> int:
        """V. Each takes two bits, after four bits for the level and two for the noise."""
        return (self.bits - 6) // 2

    @property
    def num_pilots(self) -> int:
        """P."""
        return PILOTS_PER_VALUE * self.num_values + REFERENCE_PILOTS + 1

    @property
    def level_bits(self) -> int:
        """Four, or five if the payload is odd."""
        return self.bits - 2 * self.num_values - _NOISE_BITS

    def split(self, pilots: Tensor, axis: int = -1) -> PilotParts:
        """The parts of a tensor whose `axis` has the P pilots."""
        sizes = [PILOTS_PER_VALUE * self.num_values, REFERENCE_PILOTS, 1]
        values, reference, silent = pilots.split(sizes, axis)
        return PilotParts(values.unflatten(axis, (-1, PILOTS_PER_VALUE)), reference, silent)

    def sums(self, pilots: Tensor, axis: int) -> Tensor:
        """The sums over each value's pilots and then over the reference's: P on `axis` to V + 1.

        The `axis` counts from the front.
        """
        parts = self.split(pilots, axis)
        values = parts.values.sum(axis + 1)
        return torch.cat([values, parts.reference.sum(axis, keepdim=True)], axis)

    def write(self, y: Tensor) -> Tensor:
        """The report [..., bits] of received pilots `y` [..., P]."""
        parts = self.split(y)
        values = parts.values.sum(-1)
        reference = parts.reference.sum(-1, keepdim=True)
        signs = torch.view_as_real(values * reference.conj()).flatten(-2) > 0

        power = abs2(values).mean(-1, keepdim=True) + 1e-30
        cells = 2**self.level_bits
        octaves = (power / abs2(reference)).log2() - _LOWEST_LEVEL
        level_cell = (octaves * (cells / _LEVEL_OCTAVES)).clamp(0, cells - 1).long()
        noise_share = PILOTS_PER_VALUE * abs2(parts.silent) / power
        noise_cell = torch.bucketize(noise_share, power.new_tensor(_NOISE_EDGES))
        fields = [signs, _to_bits(level_cell, self.level_bits), _to_bits(noise_cell, _NOISE_BITS)]
        return torch.cat(fields, -1).to(torch.uint8)

    def read(self, report: Tensor) -> LoopReport:
        """The fields of a `report` [..., bits]."""
        sizes = [2 * self.num_values, self.level_bits, _NOISE_BITS]
        sign_bits, level_bits, noise_bits = report.split(sizes, -1)
        pairs = (2 * sign_bits.float() - 1).unflatten(-1, (-1, 2))
        signs = torch.view_as_complex(pairs.contiguous())
        cell_width = _LEVEL_OCTAVES / 2**self.level_bits
        level = (_LOWEST_LEVEL + (_to_number(level_bits).float() + 0.5) * cell_width).exp2()
        noise = level.new_tensor(_NOISE_SHARES)[_to_number(noise_bits)]
        return LoopReport(signs, level, noise)


def _to_bits(number: Tensor, width: int) -> Tensor:
    """A `number` [..., 1] as [..., width] bits, the highest first."""
    shifts = torch.arange(width - 1, -1, -1, device=number.device)
    return ((number >> shifts) & 1).bool()


def _to_number(bits: Tensor) -> Tensor:
    shifts = torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)
    return (bits.long() << shifts).sum(-1)
