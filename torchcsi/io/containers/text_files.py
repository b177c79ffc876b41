"""A table of real or complex numbers as CSV or text, as programs and spreadsheets save it."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from torchcsi.checks import InputError, require
from torchcsi.io.containers.variables import Variable

MOST_BYTES = 2**26
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = r"\s*(%|#(?![A-Z/0]+[!?]|N/A))"  # but not a spreadsheet's #DIV/0!
_SIGNS = str.maketrans({"−": "-", "–": "-", "\xa0": " "})


def decoded(data: bytes) -> str:
    """Numbers are the same in every code page, so only wide encodings need telling apart."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, "replace")


def is_text(head: bytes) -> bool:
    """Whether a file that starts like this may be a table."""
    return bool(re.fullmatch(r"[^\x00-\x08\x0e-\x19]+", decoded(head)))


def _number(cell: str) -> complex | None:
    cell = re.sub(r"^\s*\(([0-9.,\s]+)\)\s*$", r"-\1", cell)  # an accountant's minus
    text = re.sub(r"[\s()']|\*(?=[ijIJ])", "", cell).lower().replace(",", ".").replace("+-", "-")
    try:
        return complex(re.sub("i$", "j", text)) if text.strip("ij+-") else None
    except ValueError:
        return None


def _mostly_numbers(row: list[str]) -> bool:
    filled = [_number(cell) is not None for cell in row if cell.strip()]
    return any(filled) and 2 * sum(filled) >= len(filled)


def _rows(lines: list[str]) -> list[list[str]]:
    """Split at the separator of the last lines; with any but a comma, commas are decimal marks."""
    tail = [line for line in lines if re.search("[0-9]", line)][-3:]
    for separator in ";\t|,":
        rows = list(csv.reader(tail, delimiter=separator))
        if sum(len(row) > 1 and _mostly_numbers(row) for row in rows) > len(rows) // 2:
            return list(csv.reader(lines, delimiter=separator))
    return [re.sub(r"\s+([+-])\s+", r"\1", line).split() for line in lines]


def text_variables(path: Path) -> list[Variable]:
    """The table, named "array". Titles, headers, empty rows and columns of words are skipped."""
    require(path.stat().st_size <= MOST_BYTES, f"{path} is too large for a text file (64 MiB)")
    text = unicodedata.normalize("NFKC", decoded(path.read_bytes()))
    text = text.translate(_SIGNS).rstrip("\x1a")
    in_json = re.match(r'\s*(\{\s*"|\[\s*[\[{])', text)
    require(not in_json, f"{path} looks like JSON, which is not read; save it as .npy or CSV")
    rows = {
        number: row
        for number, row in enumerate(_rows(text.splitlines()), 1)
        if "".join(row).strip() and not re.match(_COMMENT, row[0])
    }
    data = [number for number, row in rows.items() if _mostly_numbers(row)]
    require(data, f"{path} is not an array file, and holds no table of numbers")
    width = Counter(len(rows[number]) for number in data).most_common(1)[0][0]
    # A title may hold a number too, but has words and is narrower than the table.
    first = next(x for x in data if len(rows[x]) >= width or None not in map(_number, rows[x]))
    header = next((rows[x] for x in reversed(rows) if x < first), [])
    last = max(x for x in rows if any(_number(cell) is not None for cell in rows[x]))
    numbers = [number for number in rows if first <= number <= last]
    table = [[_number(cell) for cell in rows[number]] for number in numbers]
    if table[0][0] is None and not rows[first][0].strip() and table[-1][0] is not None:
        table[0][0] = complex("nan")  # the empty corner of numbered rows and columns
    width = max(map(len, table))
    table = [row + [None] * (width - len(row)) for row in table]
    columns = [i for i in range(width) if any(row[i] is not None for row in table)]
    for number, cells in zip(numbers, table, strict=True):
        for column in (i for i in columns if cells[i] is None):
            raise InputError(f"{path}, line {number}: column {column + 1} is missing or no number")
    names = [header[i].strip().lower() for i in columns if i < len(header)]
    if len(columns) == 2 and names[:1] in (["imag"], ["im"], ["imaginary"], ["q"]):
        columns.reverse()
    values = np.array([[row[i] for i in columns] for row in table])
    values = _without_counter(_without_counter(values).T).T
    values = values if values.imag.any() else values.real
    return [Variable(path, "array", values.shape, values.dtype, values.__getitem__)]


def _without_counter(values: np.ndarray) -> np.ndarray:
    """Drop a first row that only numbers the columns, as pandas writes it."""
    first = values[0, 1:] if np.isnan(values[0, 0]) else values[0]
    counts = len(first) > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    return values[1:] if counts and len(values) > 1 else values
