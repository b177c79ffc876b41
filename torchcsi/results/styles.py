"""The look of each method's line. It is the same in all figures of a comparison."""

from typing import Any

from torchcsi.io.formats.records import Record
from torchcsi.results.plots import COLOURS, MARKERS

# A codec counts as "stale" if its reports are used late without prediction, and else as "joint".
_LINE_OF_SCHEME = {"joint": "-", "conventional": ":", "stale": ":", "differential": "--"}
_GREY_OF_BOUND = {
    "oracle-ls": "0.75",
    "oracle-lmmse": "0.55",
    "unquantised": "0.4",
    "perfect": "k",
    "oracle-kalman": "k",
    "oracle-paths": "k",
}
# These estimators keep their colours from one comparison to the next.
_WITH_FIXED_COLOURS = ("s-cosamp", "tracker", "cosamp", "j-omp", "kalman")


def style_of(record: Record, method: str) -> dict[str, Any]:
    """Matplotlib's keywords for a method.

    Each estimator or codec has a colour, and each scheme a kind of line. Bounds are thin and grey.
    """
    description = record["methods"][method]
    scheme = description.get("scheme", "joint")
    line = _LINE_OF_SCHEME.get(scheme, "-.")
    family = _family(record, method)
    grey = _GREY_OF_BOUND.get(description.get("kind") or family)
    if grey is not None:
        return {"color": grey, "linestyle": line, "linewidth": 1}
    number = _colour_numbers(record)[family]
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": MARKERS[number % len(MARKERS)],
        "markerfacecolor": None if scheme == "joint" else "white",
        "linestyle": line,
    }


def _family(record: Record, method: str) -> str:
    """The method's estimator or codec."""
    columns = record["methods"][method].get("columns", {})
    return columns.get("codec", method.rsplit("@", 1)[0])


def _colour_numbers(record: Record) -> dict[str, int]:
    """Each estimator's or codec's colour: its fixed one, or else the first that is still free."""
    families = dict.fromkeys(_family(record, method) for method in record["methods"])
    numbers = {name: number for number, name in enumerate(_WITH_FIXED_COLOURS) if name in families}
    for family in families:
        if family not in numbers and family not in _GREY_OF_BOUND:
            free = set(range(len(numbers) + 1)) - set(numbers.values())
            numbers[family] = min(free)
    return numbers
