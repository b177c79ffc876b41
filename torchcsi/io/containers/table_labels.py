"""Tells a table's labels from its values, and arranges the values as an array.

A label is a column such as the subcarrier's number, a frequency or a time stamp. It is known by
its heading or, without one, by counting in even steps, which a channel's values never do.
"""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchcsi.checks import InputError
from torchcsi.io.containers.text_numbers import parse_number
from torchcsi.io.containers.variables import AxisLabels, Variable, in_memory

# The words of a label's heading, by the axis that they name.
_AXIS_WORDS = {
    "subcarrier": "subcarrier|carrier|sc|tone|bin|freq|frequency|f",
    "subband": "subband|sb",
    "block": "prb|rb|block",
    "tap": "tap|delay",
    "antenna": "antenna|ant|port|element",
    "slot": "slot|time|timestamp|t|snapshot|packet|frame|symbol",
    "batch": "user|ue|trial|link",
    "layer": "layer",
}
_OTHER_LABEL_WORDS = (
    "index|idx|id|ind|no|nr|num|number|row|sample|seq|k|n|m|rx|tx|receive|transmit|pilot|sub|"
    "offset|stamp|date|rssi|rsrp|snr|sinr|noise|agc|[kmg]?hz|[mnuμ]?s|sec|second|dbm?"
)
_REAL_WORDS = ("re", "real", "i")
_IMAGINARY_WORDS = ("im", "imag", "imaginary", "q")
# Fewer values than this may fall on an even grid by accident. They are a label only if they count
# up in ones from 0 or 1.
_FEWEST_STEPS = 8
_STEP_TOLERANCE = 0.1  # of a step, since frequencies are printed with few digits


@dataclass(frozen=True, eq=False)
class TableColumn:
    """A column of a table.

    Attributes:
        position: from one, as a spreadsheet counts.
        heading: empty if the table has no header.
        cells: [rows], as text.
        numbers: [rows], complex; None for a column of words.
    """

    position: int
    heading: str
    cells: list[str]
    numbers: np.ndarray | None

    def __str__(self) -> str:
        return repr(self.heading) if self.heading else f"column {self.position}"

    @property
    def words(self) -> list[str]:
        """The heading's words in lower case: "ant0_Re" has "ant", "0" and "re"."""
        spaced = re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", self.heading)
        return re.findall(r"[^\W\d_]+|[0-9]+", spaced.lower())

    @property
    def axis(self) -> str | None:
        """The axis that the heading names."""
        if {"rx", "tx", "receive", "transmit"} & set(self.words):
            return None  # either end may be the gNB
        for axis, pattern in _AXIS_WORDS.items():
            if any(re.fullmatch(f"({pattern})s?", word) for word in self.words):
                return axis
        return None

    @property
    def is_complex(self) -> bool:
        return self.numbers is not None and bool(np.nan_to_num(self.numbers.imag).any())

    @property
    def keys(self) -> np.ndarray:
        """[rows]: each cell's index among the distinct values; 30, 10, 30 gives 1, 0, 1.

        Numbers are counted in ascending order, and words in the order of their first appearance.
        """
        if self.numbers is not None:
            return np.unique(self.numbers.real, return_inverse=True)[1]
        ranks = {cell: rank for rank, cell in enumerate(dict.fromkeys(self.cells))}
        return np.array([ranks[cell] for cell in self.cells])


def is_label_row(cells: list[str], other_cells: list[str]) -> bool:
    """Whether a first row of numbers only labels the columns, above rows like `other_cells`."""
    row = [parse_number(cell) for cell in cells]
    other = [parse_number(cell) for cell in other_cells]
    numbers = np.array([number for number in row if number is not None])
    other_numbers = np.array([number for number in other if number is not None])
    return _is_counter(numbers) and not _is_counter(other_numbers)


def labelled_array(path: Path, columns: list[TableColumn], notes: list[str]) -> Variable:
    """The table without its labels, [rows, columns], named "array".

    If several labels run through all their combinations, as in a table with the columns antenna,
    subcarrier, real and imag, each of them becomes an axis in place of the rows.
    """
    numeric = [column for column in columns if column.numbers is not None]
    labels = [column for column in numeric if _is_label(column, numeric)]
    if len(labels) == len(numeric):
        labels = []
    data = [column for column in numeric if column not in labels]
    if len(data) == 2 and _part_of(data[0]) == "imag" and _part_of(data[1]) == "real":
        data.reverse()
    order = _numbered_order([column.heading for column in data])
    if order != sorted(order):
        data = [data[place] for place in order]
        notes = [*notes, "Sorted the columns by the numbers in their headings"]
    values = np.array([column.numbers for column in data]).T
    if not any(column.is_complex for column in data):
        values = values.real

    notes = [*notes, *_doubts(data)]
    if labels:
        notes.append(f"Read as labels, not as values: {', '.join(map(str, labels))}")
    words = [column for column in columns if column.numbers is None]
    if words:
        notes.append(f"Left out, for they hold no numbers: {', '.join(map(str, words))}")
    named_words = [column for column in words if _has_label_heading(column)]
    if grid := _grid(path, labels + named_words):
        row_order = np.lexsort([column.keys for column in reversed(grid)])
        sizes = [column.keys.max() + 1 for column in grid]
        values = values[row_order].reshape(*sizes, len(data))
        axis_labels = [_sorted_labels(column) for column in grid]
        notes.append(f"Arranged the rows by {', then '.join(map(str, grid))}")
    else:
        axis_labels = [_row_labels(labels)]

    variable = replace(
        in_memory(path, "array", values),
        labels=(*axis_labels, _column_labels(data)),
        notes=tuple(notes),
    )
    return replace(variable, as_complex=_paired(variable, values, data))


def _numbered_order(headings: list[str]) -> list[int]:
    """The order that sorts headings such as ant1, ant10, ant2; for any others, their own order."""
    matches = [re.fullmatch(r"([^0-9-]+)([0-9]+)([^0-9]*)", heading) for heading in headings]
    numbered = [match for match in matches if match is not None]
    numbers = [int(match[2]) for match in numbered]
    stems = {(match[1], match[3]) for match in numbered}
    if len(stems) == 1 and len(set(numbers)) == len(headings):
        return np.argsort(numbers).tolist()
    return list(range(len(headings)))


def _has_label_heading(column: TableColumn) -> bool:
    pattern = "|".join([*_AXIS_WORDS.values(), _OTHER_LABEL_WORDS])
    return bool(column.words) and all(re.fullmatch(f"({pattern})s?", x) for x in column.words)


def _is_label(column: TableColumn, numeric: list[TableColumn]) -> bool:
    assert column.numbers is not None
    if column.is_complex:
        return False
    if _has_label_heading(column):
        return True
    if _part_of(column) is not None and column.words != ["i"]:
        return False
    if _is_counter(_one_cycle(column.numbers.real), num_rows=len(column.cells)):
        return True
    # Among complex columns such as h0, h1, ..., a real one with another heading is no channel.
    complex_headings = {_without_digits(x.heading) for x in numeric if x.is_complex}
    is_unlike = (
        len(complex_headings) == 1 and _without_digits(column.heading) not in complex_headings
    )
    return is_unlike and sum(x.is_complex for x in numeric) > 1


def _without_digits(heading: str) -> str:
    return re.sub("[-0-9.]+", "", heading)


def _one_cycle(numbers: np.ndarray) -> np.ndarray:
    """0, 1, 2 of a column such as 0, 0, 1, 1, 2, 2, 0, 0, 1, ...; else the column as it is."""
    starts = np.flatnonzero(np.diff(numbers, prepend=np.nan))
    run_lengths = np.diff(starts, append=len(numbers))
    if np.ptp(run_lengths):
        return numbers
    runs = numbers[starts]
    period = len(np.unique(runs))
    if len(runs) % period == 0 and (runs.reshape(-1, period) == runs[:period]).all():
        return runs[:period]
    return numbers


def _is_counter(numbers: np.ndarray, num_rows: int = 0) -> bool:
    """Whether numbers count in even steps: up or down, with gaps, or in an FFT's order.

    The pair 0, 1 or 1, 2 suffices if it is one cycle of a long column, which has `num_rows` rows.
    """
    if len(numbers) < 2 or np.iscomplex(numbers).any() or not np.isfinite(numbers).all():
        return False
    numbers = numbers.real
    steps = np.diff(numbers)
    if numbers[0] in (0, 1) and (steps == 1).all():
        return len(numbers) > 2 or num_rows >= _FEWEST_STEPS
    # Steps against the main direction. An FFT's order has one, from its highest to its lowest.
    wraps = min((steps > 0).sum(), (steps < 0).sum())
    if len(numbers) < _FEWEST_STEPS or wraps > 1:
        return False
    return grid_places(numbers) is not None


def grid_places(numbers: np.ndarray) -> np.ndarray | None:
    """The index [n] of each of `numbers` [n] on an even grid; 15, 30, 60 gives 0, 1, 3.

    It is None if numbers repeat, lie on no even grid, or fill less than a third of it.
    """
    ascending = np.sort(numbers)
    gaps = np.diff(ascending)
    if not len(gaps) or not np.isfinite(gaps).all() or gaps.min() <= 0:
        return None
    step = gaps[gaps < 1.5 * gaps.min()].mean()  # the mean of the gaps of a single step
    multiples = gaps / step
    if abs(multiples - multiples.round()).max() > _STEP_TOLERANCE:
        return None
    places = np.concatenate([[0], multiples.round().cumsum()])
    if places[-1] > 3 * len(numbers):
        return None
    return places[np.searchsorted(ascending, numbers)].astype(np.int64)


def _doubts(data: list[TableColumn]) -> list[str]:
    real = [x for x in data if not x.is_complex and x.numbers is not None and x.numbers.any()]
    if not real or 2 * len(real) >= len(data) or len(data[0].cells) < _FEWEST_STEPS:
        return []
    return [
        f"Only {', '.join(map(str, real))} of the table has no imaginary parts. It was read as "
        "values; if it is a label, remove it or give it a heading such as index"
    ]


def _grid(path: Path, labels: list[TableColumn]) -> list[TableColumn]:
    """The labels that become axes, because each of their combinations occurs in exactly one row.

    The label that changes least often comes first. The list is empty if the table is no such grid.
    """
    if len(labels) < 2:
        return []
    num_rows = len(labels[0].cells)
    grid = []
    combination = np.zeros(num_rows, np.int64)  # numbers the combinations of the labels so far
    # Labels that name an axis go first, since a frequency or an RSSI may repeat what they say.
    for column in sorted(labels, key=lambda x: x.axis is None):
        keys = column.keys
        finer = np.unique(combination * num_rows + keys, return_inverse=True)[1]
        can_be_axis = 0 < keys.max() < num_rows - 1  # neither constant nor different in every row
        splits_rows = finer.max() > combination.max()
        if can_be_axis and splits_rows:
            grid.append(column)
            combination = finer
    if len(grid) < 2:
        return []
    num_combinations = math.prod(int(column.keys.max()) + 1 for column in grid)
    if num_combinations == num_rows == combination.max() + 1:
        return sorted(grid, key=lambda column: np.count_nonzero(np.diff(column.keys)))
    if any(column.axis == "subcarrier" for column in grid):
        raise InputError(
            f"{path} has {num_rows} rows for the {num_combinations} combinations of "
            f"{' and '.join(map(str, grid))}; each must have exactly one row"
        )
    return []


def _sorted_labels(column: TableColumn) -> AxisLabels:
    if column.numbers is None:
        return AxisLabels(column.axis)
    return AxisLabels(column.axis, np.unique(column.numbers.real))


def _row_labels(labels: list[TableColumn]) -> AxisLabels:
    """From the label that says most: subcarriers, then any other axis, then a mere count."""
    changing = [column for column in labels if column.keys.any()]
    if not changing:
        return AxisLabels()
    best = max(changing, key=lambda x: (x.axis == "subcarrier", x.axis is not None, x.position))
    assert best.numbers is not None
    return AxisLabels(best.axis, best.numbers.real)


def _column_labels(data: list[TableColumn]) -> AxisLabels:
    numbers = [parse_number(column.heading) for column in data]
    return AxisLabels() if None in numbers else AxisLabels(None, np.array(numbers).real)


def _part_of(column: TableColumn) -> str | None:
    """The part that the heading names: "real", "imag", or None for neither."""
    if set(column.words) & set(_IMAGINARY_WORDS):
        return "imag"
    return "real" if set(column.words) & set(_REAL_WORDS) else None


def _paired(variable: Variable, values: np.ndarray, data: list[TableColumn]) -> Variable | None:
    """The complex table, if headings such as "ant0_re" and "Im(ant0)" pair all the columns."""
    places: dict[str | None, dict[str, int]] = {"real": {}, "imag": {}, None: {}}
    for place, column in enumerate(data):
        stem = [word for word in column.words if word not in _REAL_WORDS + _IMAGINARY_WORDS]
        same_part = places[_part_of(column)]
        name = " ".join(stem)
        if name in same_part:  # under headings such as re, im, re, im, the n-th of each make a pair
            name = f"{name} again {len(same_part)}"
        same_part[name] = place
    real = places["real"]
    imaginary = places["imag"]
    if np.iscomplexobj(values) or not real or real.keys() != imaginary.keys():
        return None
    others = [str(data[place]) for place in places[None].values()]
    stems = list(real)
    stems = [stems[place] for place in _numbered_order(stems)]
    joined = values[..., [real[x] for x in stems]] + 1j * values[..., [imaginary[x] for x in stems]]
    notes = ["Joined the columns of real and imaginary parts into complex values"]
    if others:
        notes.append(f"Left out, as neither a real nor an imaginary part: {', '.join(others)}")
    return replace(
        in_memory(variable.path, variable.name, joined),
        labels=(*variable.labels[:-1], AxisLabels()),
        notes=(*variable.notes, *notes),
    )
