"""The error that bad input raises, and the size limits. Imports nothing heavy."""

import math
import sys
from typing import Any

MAX_SUBCARRIERS = 65536
MAX_ANTENNAS = 1024
MAX_TAPS = 2048
MAX_TRIALS = 10**7
MAX_ARRAY_BYTES = 2 * 2**30


class InputError(ValueError):
    """Input that torchcsi cannot use; the message names the cause."""


class Terminated(KeyboardInterrupt):
    """The process got SIGTERM, and stops as it would for Ctrl-C."""


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def require_range(name: str, value: float, low: float, high: float = math.inf) -> None:
    """Require a finite `value` in [low, high]."""
    allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
    require(low <= value <= high and value != math.inf, f"{name} must be {allowed}, not {value}")


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int in [low, high]. NumPy's numbers, and a float such as 3.0, serve too."""
    number = value.tolist() if hasattr(value, "tolist") else value
    is_whole = isinstance(number, int) or (isinstance(number, float) and number.is_integer())
    require(is_whole, f"{name} must be a whole number, not {value!r}")
    require_range(name, number, low, high)
    return int(number)


def require_memory(what: str, num_bytes: float) -> None:
    """Refuse an array past the limit before it is allocated."""
    require(
        num_bytes <= MAX_ARRAY_BYTES,
        f"{what} would take {num_bytes / 2**30:.1f} GiB; "
        f"the limit is {MAX_ARRAY_BYTES // 2**30} GiB per array, so choose smaller sizes",
    )


def require_sizes(num_subcarriers: int, num_antennas: int, num_taps: int) -> None:
    """Require N, M and L within the limits."""
    require_range("num_subcarriers", num_subcarriers, 1, MAX_SUBCARRIERS)
    require_range("num_antennas", num_antennas, 1, MAX_ANTENNAS)
    require_range("num_taps", num_taps, 1, min(MAX_TAPS, num_subcarriers))
    require_memory(
        f"the Gram matrix of {num_antennas} antennas and {num_taps} taps",
        16 * num_taps * num_antennas**2,
    )


def warn(*lines: str) -> None:
    """Tell the user what was assumed or is in doubt, apart from the results."""
    for line in lines:
        print(f"torchcsi: warning: {line}", file=sys.stderr)


def note(line: str) -> None:
    """Tell the user what the run is doing, apart from the results."""
    print(f"torchcsi: {line}", file=sys.stderr)


def missing_extra(feature: str, extra: str) -> InputError:
    """The error for a feature whose optional dependencies are not installed."""
    return InputError(f"{feature} needs the extra '{extra}': run pip install 'torchcsi[{extra}]'")
