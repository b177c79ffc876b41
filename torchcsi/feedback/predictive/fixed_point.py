"""Arithmetic that gives the very same numbers on every machine.

If the two ends differ in one digit, the arithmetic decoder misreads this report and all later ones.
So all values are whole numbers held in double precision, and sums of products stay below 2⁵³, where
any order of adding is exact. The other operations are single products, quotients and roots of real
numbers, which IEEE 754 rounds alike everywhere.

The "logarithm" of a variance or of a squared step x is the whole number 4·log2(x). One unit is thus
a quarter of an octave of power, or 0.75 dB.
"""

import numpy as np

DIRECTION_NORM = 2**12  # stands for a norm of one in a subband's direction
BASIS_NORM = 2**14  # and in a basis vector

# Libraries differ in the last digit of log and exp, so both are looked up in a rounded table. Entry
# n is the power 2^(n/4) times the scale. The last is far above any variance or squared step.
_TABLE_SCALE = 64
_POWERS = np.rint(2.0 ** (np.arange(200) / 4) * _TABLE_SCALE)


def scaled(values: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Complex values times a real factor, rounded to whole numbers."""
    return np.rint(values.real * factor) + 1j * np.rint(values.imag * factor)


def power(values: np.ndarray) -> np.ndarray:
    """|x|² of each entry."""
    return values.real**2 + values.imag**2


def normalised(vectors: np.ndarray, norm: int) -> np.ndarray:
    """The vectors along the last axis, scaled to `norm` and rounded."""
    energy = np.maximum(power(vectors).sum(-1, keepdims=True), 1)
    return scaled(vectors, norm / np.sqrt(energy))


def log_of_share(share: np.ndarray) -> np.ndarray:
    """The logarithm of a variance that is `share` of a direction's energy, rounded up."""
    return np.searchsorted(_POWERS, share * float(_TABLE_SCALE * DIRECTION_NORM**2))


def step_size(log_step: np.ndarray) -> np.ndarray:
    """The quantiser's step, from the logarithm of its square."""
    return np.sqrt(_POWERS[log_step] / _TABLE_SCALE)
