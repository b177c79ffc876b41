"""Finds the table of numbers in a CSV or text file, as programs and spreadsheets save it."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchcsi.checks import InputError, require
from torchcsi.io.containers.table_labels import TableColumn, is_label_row, labelled_array
from torchcsi.io.containers.text_numbers import GROUPED, decimal_mark_of, parse_number
from torchcsi.io.containers.variables import Variable

MOST_BYTES = 2**26
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = r"\s*(%|//|#(?![A-Z/0]+[!?]|N/A))"  # but not a spreadsheet's #DIV/0!
_SUMMARY = r"\W*((grand |sub-?)?totals?|sum|mean|average|avg)\W*"
_PLAIN_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "\u200b": None, "\u200e": None, "\u200f": None, "\ufeff": None}
)
_HEADER_ROWS = 3  # above the numbers, among which the names of the columns are sought
_PROBED_LINES = 50  # that decide the separator


@dataclass(frozen=True)
class _Row:
    """The cells of a line, which counts from one."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def count_numbers(self) -> int:
        return sum(parse_number(cell) is not None for cell in self.cells)

    @property
    def count_filled(self) -> int:
        return sum(map(bool, self.cells))


def decoded(data: bytes) -> str:
    """Numbers are the same in every code page, so only wide encodings need telling apart."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if b"\0" in data[:4]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def is_text(head: bytes) -> bool:
    """Whether a file that starts like this may be a table."""
    return bool(re.fullmatch(r"[^\x00-\x08\x0e-\x19]+", decoded(head)))


def text_variables(path: Path) -> list[Variable]:
    """The table, named "array". Titles, headers, empty rows and columns of labels are left out."""
    require(path.stat().st_size <= MOST_BYTES, f"{path} is too large for a text file (64 MiB)")
    text = unicodedata.normalize("NFKC", decoded(path.read_bytes()))
    text = text.translate(_PLAIN_SIGNS).rstrip("\x1a\0")
    in_json = re.match(r'\s*(\{\s*"|\[\s*[\[{])', text)
    require(not in_json, f"{path} looks like JSON, which is not read; save it as .npy or CSV")

    lines = text.splitlines()
    separator = _separator(lines)
    rows = _split(lines, separator)
    body = _body(path, rows)
    header = _header(rows, body)
    if header is None and len(body) > 1 and is_label_row(body[0].cells, body[1].cells):
        header = body.pop(0)
    if header is not None:
        body = [row for row in body if row.cells != header.cells]  # as in files that were joined

    notes = []
    if len(body) > 1 and any(re.fullmatch(_SUMMARY, x, re.IGNORECASE) for x in body[-1].cells):
        notes.append(f"Line {body.pop().line} sums up the table, and was left out")
    columns = _columns(path, header, body, _decimal_mark(path, body, separator))
    return [labelled_array(path, columns, notes)]


def _separator(lines: list[str]) -> str | None:
    """The character that splits most lines into numbers; None for white space."""
    with_digits = [line for line in lines if re.search("[0-9]", line)]
    probed = with_digits[:: max(1, len(with_digits) // _PROBED_LINES)]
    # A comma comes last, since beside any other separator it is a decimal mark.
    for separator in ";\t|,":
        rows = _split(probed, separator)
        tabular = [row for row in rows if len(row.cells) > 1 and row.count_numbers]
        if separator == "," and _spaced_decimal_commas(probed):
            break
        if 2 * len(tabular) >= len(rows) and tabular:
            return separator
    return None


def _spaced_decimal_commas(lines: list[str]) -> bool:
    """Whether most lines are like "1,5 -2,25", with nothing but a space between two numbers."""
    spaced = [line for line in lines if re.search(r",[0-9]+[ij]?\s+-?[0-9]+,[0-9]", line)]
    return 2 * len(spaced) > len(lines)


def _split(lines: list[str], separator: str | None) -> list[_Row]:
    """The rows that are not empty."""
    rows = []
    if separator is None:
        for number, line in enumerate(lines, 1):
            whole_numbers = re.sub(r"\s+([+-])\s+", r"\1", line)  # MATLAB prints "1 + 2i"
            rows.append(_Row(number, whole_numbers.split()))
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        for cells in reader:
            rows.append(_Row(reader.line_num, [cell.strip() for cell in cells]))
    return [row for row in rows if row.count_filled]


def _body(path: Path, rows: list[_Row]) -> list[_Row]:
    """The rows from the first to the last that hold the table's numbers."""
    rows = [row for row in rows if not re.match(_COMMENT, row.cells[0])]
    probed = rows[:: max(1, len(rows) // _PROBED_LINES)] + rows[-_PROBED_LINES:]
    with_numbers = [row for row in probed if row.count_numbers]
    require(with_numbers, f"{path} is not an array file, and holds no table of numbers")
    usual_filled = Counter(row.count_filled for row in with_numbers).most_common(1)[0][0]
    usual_numbers = Counter(row.count_numbers for row in with_numbers).most_common(1)[0][0]

    def belongs(row: _Row) -> bool:
        # A title or a footer may hold a number too, but it has words and is narrower. A row
        # with a broken cell must belong, so that it is refused and not dropped.
        numbers = row.count_numbers
        if numbers == row.count_filled:
            return True
        if row.count_filled >= usual_filled:
            return 2 * numbers >= usual_numbers
        return numbers > 1 and 2 * numbers > usual_numbers

    first = next(i for i in range(len(rows)) if belongs(rows[i]))
    last = next(i for i in reversed(range(len(rows))) if belongs(rows[i]))
    return rows[first : last + 1]


def _header(rows: list[_Row], body: list[_Row]) -> _Row | None:
    """The row above the body that names its columns; None if there is none, or it is of numbers."""
    if is_label_row(body[0].cells, body[-1].cells):
        return None
    last = body[-1]
    candidates = []
    for row in reversed([row for row in rows if row.line < body[0].line][-_HEADER_ROWS:]):
        cells = list(row.cells)
        if cells[0] in ("#", "%") and len(cells) > len(last.cells):
            del cells[0]
        cells[0] = re.sub(f"^{_COMMENT}\\s*(?=.)", "", cells[0])  # NumPy's header is a comment
        if len(cells) == len(last.cells) - 1 and last.cells[-1]:
            cells.insert(0, "")  # R and pandas give the row names no heading
        if last.count_filled - 1 <= sum(map(bool, cells)) <= len(last.cells):
            candidates.append(_Row(row.line, cells))
    # A row of units, or of names for groups of columns, repeats itself more than the names do.
    return max(candidates, key=lambda row: len(set(row.cells)), default=None)


def _decimal_mark(path: Path, body: list[_Row], separator: str | None) -> str:
    """The table's one decimal mark; refuses cells that could as well be grouped thousands."""
    probed = body[:: max(1, len(body) // (20 * _PROBED_LINES))]
    cells = {
        cell: row.line for row in probed for cell in row.cells if parse_number(cell) is not None
    }
    if mark := decimal_mark_of(cells):
        return mark
    for mark, grouped in GROUPED.items():
        marked = [cell for cell in cells if grouped.search(cell)]
        if not marked:
            continue
        # Three decimals throughout are a format. Beside whole numbers they may be thousands.
        is_usual = mark == "." and separator != ";"
        if is_usual or len(marked) == len(cells):
            return mark
        raise InputError(
            f"{path}, line {cells[marked[0]]}: {marked[0]!r} may have a decimal mark or group "
            "thousands; save the table without a thousands separator"
        )
    return "."


def _columns(
    path: Path, header: _Row | None, body: list[_Row], decimal_mark: str
) -> list[TableColumn]:
    """The columns that have cells or a heading. Each holds only numbers, or no number at all."""
    columns = []
    for index in range(max(len(row.cells) for row in body)):
        cells = [row.cell(index) for row in body]
        numbers = [parse_number(cell, decimal_mark) for cell in cells]
        heading = "" if header is None else header.cell(index)
        if None not in numbers:
            columns.append(TableColumn(index + 1, heading, cells, np.array(numbers)))
        elif any(parse_number(cell) is not None for cell in cells):
            broken = body[numbers.index(None)]
            raise InputError(
                f"{path}, line {broken.line}: column {index + 1} is missing or no number "
                f"({broken.cell(index)[:40]!r}); mend it, or write nan for a missing value"
            )
        elif any(cells) or heading:
            columns.append(TableColumn(index + 1, heading, cells, None))
    return columns
