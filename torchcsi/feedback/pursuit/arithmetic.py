"""Fixed-point arithmetic that gives the same bits on every machine.

The decoder's memory feeds on itself, so a difference in the last bit grows until the UE and the
gNB disagree. Everything that the decoder computes therefore follows three rules.

1. Values are multiples of 2⁻¹⁸, held in double precision. A product of two is then exact, and so
   is a sum of products below 2¹⁷, in any order and with or without fused multiply-adds.
2. Each product, or sum of products, is rounded back to that grid before it is multiplied again.
3. Quotients, roots, logarithms and powers are taken only by the functions in this file.

Training runs the same code in single precision, where these functions do not round.
"""

import math

import torch
from torch import Tensor

FRACTION_BITS = 18
STEP = 2.0**-FRACTION_BITS

EXPONENT_BITS = 5  # fraction bits of the argument of `exp2`
LOWEST_EXPONENT = -16.0
HIGHEST_EXPONENT = 2.0

_LOG_BITS = 6  # fraction bits of the result of `log2`
_LARGEST_SQUARE = 2.0**12


def is_exact(values: Tensor) -> bool:
    """Whether `values` are in the codec's fixed point, and not in training's floating point."""
    return values.dtype in (torch.float64, torch.complex128)


def single(values: Tensor) -> Tensor:
    """`values` in single precision and without a gradient, for the UE's search."""
    return values.detach().to(torch.complex64 if values.is_complex() else torch.float32)


def rounded(values: Tensor, fraction_bits: int = FRACTION_BITS) -> Tensor:
    """Real or complex `values`, rounded to the grid. The gradient passes straight through."""
    if not is_exact(values):
        return values
    # A double of this size has no bits below the grid, so the addition does the rounding.
    large: complex = 1.5 * 2.0 ** (52 - fraction_bits)
    if values.is_complex():
        large = large * (1 + 1j)
    return (values + large).sub_(large)


def power(values: Tensor) -> Tensor:
    """|x|² of complex values. It is exact, on the finer grid of products."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def quotient(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient of real tensors, which IEEE 754 defines to the last bit."""
    return rounded(numerator / denominator)


def root(square: Tensor) -> Tensor:
    """The root of a sum of products, and at least one step of the grid.

    Counted in steps of the grid of products, the square is a whole number up to 2⁴⁸. The root of
    such a number is never close to halfway between two whole numbers. A library's error of a few
    units in the last place therefore cannot change how it is rounded.
    """
    return rounded(square.clamp(STEP**2, _LARGEST_SQUARE).sqrt())


def normalised(vectors: Tensor, dim: int) -> Tensor:
    """Complex `vectors` with unit norm along `dim`. Zeros stay zeros."""
    norm = root(power(vectors).sum(dim, keepdim=True))
    parts = quotient(torch.view_as_real(vectors), norm[..., None])
    return torch.view_as_complex(parts)


def clamped(values: Tensor, limit: float) -> Tensor:
    """Complex `values` whose real and imaginary parts are within ± `limit`."""
    return torch.view_as_complex(torch.view_as_real(values).clamp(-limit, limit))


def log2(values: Tensor) -> Tensor:
    """Mitchell's approximation to log₂ of positive values, read from their bits; no gradient.

    It is exact at powers of two and linear between them, so its error is below 0.11.
    """
    if is_exact(values):
        leading = values.detach().view(torch.int64) >> (52 - _LOG_BITS)
        bias = 1023
    else:
        leading = values.detach().view(torch.int32) >> (23 - _LOG_BITS)
        bias = 127
    return leading.to(values.dtype).mul_(2.0**-_LOG_BITS).sub_(bias)


def exp2(exponents: Tensor) -> Tensor:
    """2 to the power of `exponents`, which are limited to a range and rounded to 1/32.

    That leaves 577 possible results. None is near the middle between two points of the grid, so
    all libraries round them alike.
    """
    limited = exponents.clamp(LOWEST_EXPONENT, HIGHEST_EXPONENT)
    return rounded(rounded(limited, EXPONENT_BITS).exp2())


def constant(value: float) -> float:
    """The nearest point of the grid."""
    return round(value / STEP) * STEP


def phasor_table(numerators: Tensor, denominator: int, norm: float = 1.0) -> Tensor:
    """exp(j2π·numerators/denominator)/norm on the grid, for integer `numerators`."""
    angles = (numerators % denominator).double() * (2 * math.pi / denominator)
    return rounded(torch.complex(angles.cos() / norm, angles.sin() / norm))
