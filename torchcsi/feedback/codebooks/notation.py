"""A report's bits in the forms in which stacks log them: zeros and ones, bytes, or one number."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from torch import Tensor

from torchcsi.checks import InputError, require

Bits = str | bytes | int | Sequence[int] | np.ndarray | Tensor
"""Zeros and ones as text or as an array, `bytes`, or a whole number.

Bytes are sent from the most significant bit of the first one on, as FAPI carries them. A number is
sent from its least significant bit on, as modems log it.
"""


def as_bits(given: Bits, name: str, length: int) -> np.ndarray:
    """`given` as a row of zeros and ones, where `length` bits are expected.

    A number does not show its leading zeros, so it is filled up to that length. Bytes lose the
    zeros that fill their last one. Any other difference in length is left for the caller to judge.
    """
    if isinstance(given, bytes):
        bits = np.unpackbits(np.frombuffer(given, np.uint8))
        if not length < len(bits) < length + 8:
            return bits
        require(
            not bits[length:].any(),
            f"{name} has {length} bits in this configuration, but its last byte goes on after them",
        )
        return bits[:length]

    if isinstance(given, Integral):
        number = int(given)
        require(
            number >= 0 and number.bit_length() <= length,
            f"{name} has {length} bits in this configuration, which cannot hold that number",
        )
        return np.array([number >> place & 1 for place in range(length)], np.uint8)

    complaint = f"{name} must be one row of zeros and ones"
    if isinstance(given, str):
        digits = "".join(given.split())
        require(set(digits) <= {"0", "1"}, complaint)
        return np.array([int(digit) for digit in digits], np.uint8)
    try:
        values = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
    except ValueError:
        raise InputError(complaint) from None
    require(values.ndim == 1 and values.dtype.kind in "biuf", complaint)
    require(np.isin(values, (0, 1)).all(), complaint)
    return values.astype(np.uint8)
