"""Pairs of real arrays that are the parts of one complex array."""

import re
from collections.abc import Callable

import numpy as np

from torchcsi.io.containers.variables import Index, Variable

_CARTESIAN = {"real": ("imag", "imaginary"), "re": ("im",), "r": ("i",), "i": ("q",)}
_POLAR = dict.fromkeys(("amplitude", "magnitude", "amp", "mag", "abs"), ("phase", "angle", "arg"))
_PHASE_SAMPLE = 64  # entries of the first axis that decide between radians and degrees


def join_parts(variables: dict[str, Variable]) -> dict[str, Variable]:
    """`H_real` and `H_imag`, `Hr` and `Hi`, `I` and `Q`, or `amplitude` and `phase` as one."""
    by_lower = {name.lower(): item for name, item in variables.items()}
    for name, first in list(variables.items()):
        for word, partners in (_CARTESIAN | _POLAR).items():
            match = re.fullmatch(f"(.*?)([_/]?){word}", name, re.IGNORECASE)
            names = (f"{match[1]}{match[2]}{x}".lower() for x in partners) if match else ()
            second = next((by_lower[x] for x in names if x in by_lower), None)
            if match is None or second is None or second.shape != first.shape:
                continue
            joined = match[1] or "array"
            real = first.dtype.kind in "iuf" and second.dtype.kind in "iuf"
            if real and joined not in variables and {name, second.name} <= set(variables):
                variables[joined] = _complex(joined, first, second, word in _POLAR)
                # Single letters may be a coincidence, so those parts stay to be chosen by name.
                if word in ("real", "re"):
                    del variables[name], variables[second.name]
    return variables


def _complex(name: str, first: Variable, second: Variable, polar: bool) -> Variable:
    dtype = np.result_type(first.dtype, second.dtype, np.complex64)
    join: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda x, y: x + 1j * y  # noqa: E731
    if polar:
        phases = second.read((slice(_PHASE_SAMPLE),)[: len(second.shape)], finite=False)
        # Unwrapped radians also pass 2π, but do not end just short of a half or a whole turn.
        top = np.nanmax(abs(phases), initial=0)
        unit = np.pi / 180 if 170 < top <= 180 or 350 < top <= 360 else 1
        join = lambda x, y: x * np.exp(1j * unit * y)  # noqa: E731

    def fetch(index: Index) -> np.ndarray:
        return join(first.fetch(index), second.fetch(index)).astype(dtype)

    return Variable(first.path, name, first.shape, dtype, fetch, (first.name, second.name))
