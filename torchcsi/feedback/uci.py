"""How a CSI report's fields are laid out as uplink control information (UCI), for a batch of UEs.

On PUSCH a report has two parts (TS 38.212, 6.3.2.1.2). Part 1 has a fixed length, and tells the gNB
how long part 2 is. Part 2 holds the PMI. A wideband report on PUCCH has the same fields in one part
and in another order (table 6.3.1.1.2-7). torchcsi sends neither a CSI-RS resource indicator (CRI)
nor a layer indicator (LI).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import InputError, require
from torchcsi.feedback.codebooks.fields import INVALID, width

CQI_BITS = 4
CQI_OFFSET_BITS = 2


class Part1Fields(NamedTuple):
    """What part 1 says for B UEs.

    Attributes:
        rank: [B].
        cqi: [B], the wideband CQI.
        cqi_offsets: [B, subbands], as sent: 0 for the wideband CQI, 1 for one more, 2 for at least
            two more and 3 for less.
        size: [B], the field that gives part 2's length together with the rank. For Type II it is
            K - 1, where K is the number of nonzero coefficients.
    """

    rank: Tensor
    cqi: Tensor
    cqi_offsets: Tensor
    size: Tensor


@dataclass(frozen=True)
class Part1:
    """Part 1 is the RI, the wideband CQI, the subbands' CQI offsets, and the size field.

    Attributes:
        ranks: those allowed, ascending. The RI is the rank's position among them.
        cqi_subbands: how many subbands have a CQI offset.
        num_sizes: how many values the size field has. A field with one value takes no bits.
        has_cqi: false for a report that has nothing but a direction.
    """

    ranks: tuple[int, ...]
    cqi_subbands: int
    num_sizes: int
    has_cqi: bool = True

    @property
    def bits(self) -> int:
        """The length of part 1."""
        return sum(self._widths)

    @property
    def _widths(self) -> list[int]:
        return [
            width(len(self.ranks)),
            CQI_BITS if self.has_cqi else 0,
            CQI_OFFSET_BITS * self.cqi_subbands,
            width(self.num_sizes),
        ]

    def write(self, fields: Part1Fields) -> Tensor:
        """Zeros and ones [B, bits]."""
        ri_width, cqi_width, _, size_width = self._widths
        # A rank's position is the number of allowed ranks below it.
        ri = (fields.rank[:, None] > fields.rank.new_tensor(self.ranks)).sum(1)
        pieces = [
            _to_bits(ri, ri_width),
            _to_bits(fields.cqi, cqi_width),
            _to_bits(fields.cqi_offsets, CQI_OFFSET_BITS).flatten(1),
            _to_bits(fields.size, size_width),
        ]
        return torch.cat(pieces, 1)

    def read(self, bits: Tensor) -> Part1Fields:
        """The inverse of `write`."""
        ri_bits, cqi_bits, offset_bits, size_bits = bits.split(self._widths, 1)
        ri = _read_field(ri_bits, len(self.ranks), "the rank indicator")
        offset_bits = offset_bits.reshape(len(bits), self.cqi_subbands, CQI_OFFSET_BITS)
        return Part1Fields(
            rank=ri.new_tensor(self.ranks)[ri],
            cqi=_from_bits(cqi_bits),
            cqi_offsets=_from_bits(offset_bits),
            size=_read_field(size_bits, self.num_sizes, "part 1's size field (K - 1 in Type II)"),
        )


@dataclass(frozen=True)
class Pucch:
    """A wideband Type I report in one part: the RI, zeros, the PMI, and last the CQI.

    The zeros pad every report to the length of the rank whose PMI is longest.

    Attributes:
        pmi_bits: the PMI's length at each allowed rank, by RI.
    """

    pmi_bits: tuple[int, ...]

    @property
    def bits(self) -> int:
        """The length of every report."""
        return sum(self._widths)

    @property
    def _widths(self) -> list[int]:
        return [width(len(self.pmi_bits)), max(self.pmi_bits), CQI_BITS]

    def join(self, part1: Tensor, part2: Tensor) -> Tensor:
        """The payload [B, bits] of reports that are given as the two parts on PUSCH."""
        ri_bits = part1[:, :-CQI_BITS]
        cqi_bits = part1[:, -CQI_BITS:]
        padded_pmi = shift_bits(part2, self._padding(ri_bits), max(self.pmi_bits))
        return torch.cat([ri_bits, padded_pmi, cqi_bits], 1)

    def split(self, payload: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `join`. Part 2 is padded with zeros at its end."""
        ri_bits, padded_pmi, cqi_bits = payload.split(self._widths, 1)
        padding = self._padding(ri_bits)
        require(
            not first_bits(padded_pmi, padding).any(),
            f"{INVALID}: the padding between the RI and the PMI is not zero",
        )
        part2 = shift_bits(padded_pmi, -padding, max(self.pmi_bits))
        return torch.cat([ri_bits, cqi_bits], 1), part2

    def _padding(self, ri_bits: Tensor) -> Tensor:
        ri = _read_field(ri_bits, len(self.pmi_bits), "the rank indicator")
        return max(self.pmi_bits) - ri.new_tensor(self.pmi_bits)[ri]


def shift_bits(bits: Tensor, shift: Tensor, length: int) -> Tensor:
    """Each row of `bits` [B, n] moved right by its `shift` [B], or left if that is negative.

    The result is [B, length]. Bits that move out are dropped, and zeros move in.
    """
    source = torch.arange(length, device=bits.device) - shift[:, None]
    inside = (source >= 0) & (source < bits.shape[1])
    zero_column = bits.shape[1]
    padded = torch.nn.functional.pad(bits, (0, 1))
    return padded.gather(1, source.where(inside, zero_column))


def first_bits(bits: Tensor, length: Tensor) -> Tensor:
    """`bits` [B, n] with all but the first `length` [B] of each row set to zero."""
    return bits * (torch.arange(bits.shape[1], device=bits.device) < length[:, None])


def _to_bits(values: Tensor, num_bits: int) -> Tensor:
    """Whole numbers [...] as [..., num_bits], the most significant bit first."""
    places = torch.arange(num_bits - 1, -1, -1, device=values.device)
    return ((values[..., None] >> places) & 1).to(torch.uint8)


def _from_bits(bits: Tensor) -> Tensor:
    places = torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)
    return (bits.long() << places).sum(-1)


def _read_field(bits: Tensor, count: int, name: str) -> Tensor:
    """The values [B] of a field that has `count` valid ones."""
    values = _from_bits(bits)
    if count < 2 ** bits.shape[1] and (largest := int(values.max())) >= count:
        raise InputError(f"{INVALID}: {name} is {largest}, and must be below {count}")
    return values
