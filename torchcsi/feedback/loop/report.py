"""The user's side of the closed loop: sums of its pilots, and their signs."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import require, require_range
from torchcsi.tensors import abs2, peak

PILOTS_A_VALUE, REFERENCE_PILOTS = 4, 8

_LEVEL_OCTAVES = (-15.0, 1.0)  # the range of the values' power over the reference's
_NOISE_EDGES = (1 / 64, 1 / 12, 1 / 2)  # of a value's noise over the values' power
_NOISE_SHARES = (1 / 128, 1 / 24, 1 / 4, 1.15)  # what each of the four cells stands for


class Heard(NamedTuple):
    """A report as the station reads it.

    Attributes:
        signs: [..., values], each ±1 ± j.
        level: [...], the values' mean power over the reference's.
        noise: [...], a value's noise over that mean power, from a single draw of it.
    """

    signs: Tensor
    level: Tensor
    noise: Tensor


@dataclass(frozen=True)
class Layout:
    """The pilots are each value's four, the reference's eight, and one that is silent.

    The bits are two signs a value, the level in four or five, and the noise in two.
    """

    bits: int

    def __post_init__(self) -> None:
        require_range("the closed loop's bits", self.bits, 10, 1024)

    @property
    def values(self) -> int:
        return (self.bits - 6) // 2

    @property
    def pilots(self) -> int:
        return PILOTS_A_VALUE * self.values + REFERENCE_PILOTS + 1

    def sums(self, pilots: Tensor, dim: int = -1) -> Tensor:
        """Over each value's pilots on the axis `dim`, and last over the reference's."""
        values, reference, _ = pilots.split(
            [self.pilots - REFERENCE_PILOTS - 1, REFERENCE_PILOTS, 1], dim
        )
        values = values.unflatten(dim, (-1, PILOTS_A_VALUE)).sum(dim % pilots.ndim + 1)
        return torch.cat([values, reference.sum(dim, keepdim=True)], dim)

    def write(self, y: Tensor) -> Tensor:
        sums = self.sums(y)
        values, reference = sums[..., :-1], sums[..., -1:]
        power = abs2(values).mean(-1, keepdim=True) + 1e-30
        (low, high), cells = _LEVEL_OCTAVES, 2**self._level_bits
        level = ((power / abs2(reference)).log2() - low) * (cells / (high - low))
        noise = torch.bucketize(
            PILOTS_A_VALUE * abs2(y[..., -1:]) / power, power.new_tensor(_NOISE_EDGES)
        )
        number = 4 * level.clamp(0, cells - 1).long() + noise
        tail = number >> torch.arange(self._level_bits + 1, -1, -1, device=y.device) & 1
        signs = torch.view_as_real(values * reference.conj()).flatten(-2) > 0
        return torch.cat([signs, tail.bool()], -1).to(torch.uint8)

    def read(self, bits: Tensor) -> Heard:
        signs, tail = bits.tensor_split([2 * self.values], -1)
        number = (
            tail.long() << torch.arange(self._level_bits + 1, -1, -1, device=bits.device)
        ).sum(-1)
        (low, high), cells = _LEVEL_OCTAVES, 2**self._level_bits
        level = (low + ((number // 4).float() + 0.5) * (high - low) / cells).exp2()
        pairs = (2 * signs.float() - 1).unflatten(-1, (-1, 2)).contiguous()
        return Heard(
            torch.view_as_complex(pairs), level, level.new_tensor(_NOISE_SHARES)[number % 4]
        )

    @property
    def _level_bits(self) -> int:
        return self.bits - 2 * self.values - 2


@torch.no_grad()
def loop_report(y: Tensor, bits: int = 62) -> Tensor:
    """A user's report in the closed loop: received pilots [..., P] to zeros and ones [..., bits].

    It keeps no state and needs no beam. It sums the pilots in fours, turns the sums by the phase
    of a reference, and sends their signs and level. No gain or phase of y changes it.
    """
    layout = Layout(bits)
    require(
        isinstance(y, Tensor) and y.is_complex() and y.shape[-1:] == (layout.pilots,),
        f"for {bits} bits, y must be a complex tensor [..., {layout.pilots} pilots]",
    )
    scale = peak(y)[..., None]
    require(scale.isfinite().all(), "y holds NaN or infinity")
    return layout.write(y / scale.where(scale > 0, 1))
