"""Pairs of real arrays that are the parts of one complex array."""

import re
from dataclasses import replace

import numpy as np

from torchcsi.io.containers.variables import Index, Variable

_CARTESIAN = {"real": ("imag", "imaginary"), "re": ("im",), "r": ("i",), "i": ("q",)}
_POLAR = dict.fromkeys(("amplitude", "magnitude", "amp", "mag", "abs"), ("phase", "angle", "arg"))
_PHASE_SAMPLE = 64  # entries of the first axis that decide between radians and degrees


def join_parts(variables: dict[str, Variable]) -> dict[str, Variable]:
    """`H_real` and `H_imag`, `Hr` and `Hi`, `I` and `Q`, or `amplitude` and `phase` as one."""
    by_lower_name = {name.lower(): item for name, item in variables.items()}
    for name, first in list(variables.items()):
        for word, partner_words in (_CARTESIAN | _POLAR).items():
            match = re.fullmatch(f"(?P<stem>.*?)(?P<joint>[_/]?){word}", name, re.IGNORECASE)
            if match is None:
                continue
            names = [f"{match['stem']}{match['joint']}{end}".lower() for end in partner_words]
            partners = [by_lower_name[x] for x in names if x in by_lower_name]
            if not partners or not _can_be_parts(first, partners[0]):
                continue
            second = partners[0]
            joined_name = match["stem"] or "array"
            if joined_name in variables or name not in variables or second.name not in variables:
                continue
            variables[joined_name] = _joined(joined_name, first, second, polar=word in _POLAR)
            # Other words may be a coincidence, so those parts stay to be chosen by name.
            if word in ("real", "re"):
                del variables[name]
                del variables[second.name]
    return variables


def _can_be_parts(first: Variable, second: Variable) -> bool:
    return first.shape == second.shape and first.dtype.kind in "iuf" and second.dtype.kind in "iuf"


def _joined(name: str, first: Variable, second: Variable, polar: bool) -> Variable:
    """first + j·second, or with `polar` first·exp(j·second)."""
    dtype = np.result_type(first.dtype, second.dtype, np.complex64)
    radians_per_unit = _radians_per_unit(second) if polar else 1.0

    def fetch(index: Index) -> np.ndarray:
        if polar:
            values = first.fetch(index) * np.exp(1j * radians_per_unit * second.fetch(index))
        else:
            values = first.fetch(index) + 1j * second.fetch(index)
        return values.astype(dtype)

    parts = (first.name, second.name)
    return replace(first, name=name, dtype=dtype, fetch=fetch, parts=parts, as_complex=None)


def _radians_per_unit(phase: Variable) -> float:
    """π/180 if the phases are in degrees, else 1."""
    first_entries = (slice(_PHASE_SAMPLE),) if phase.shape else ()
    largest = np.nanmax(abs(phase.read(first_entries, finite=False)), initial=0)
    # Unwrapped radians also pass 2π, but do not end just short of a half or a whole turn.
    in_degrees = 170 < largest <= 180 or 350 < largest <= 360
    return np.pi / 180 if in_degrees else 1.0
