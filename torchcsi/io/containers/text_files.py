"""A table of real or complex numbers as CSV or text, as programs and spreadsheets save it."""

import codecs
import csv
import re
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
    text = re.sub(r"[\s()']|\*(?=[ijIJ])", "", cell).lower().replace(",", ".").replace("+-", "-")
    try:
        return complex(re.sub("i$", "j", text)) if text.strip("ij+-") else None
    except ValueError:
        return None


def _rows(lines: list[str]) -> list[list[str]]:
    """Split at the separator of the last lines; with any but a comma, commas are decimal marks."""
    tail = [line for line in lines if re.search("[0-9]", line)][-3:]
    for separator in ";\t|,":
        rows = list(csv.reader(tail, delimiter=separator))
        if (
            sum(
                len(row) > 1 and all(_number(x) is not None for x in row[1:] if x.strip())
                for row in rows
            )
            > len(rows) // 2
        ):
            return list(csv.reader(lines, delimiter=separator))
    return [re.sub(r"\s+([+-])\s+", r"\1", line).split() for line in lines]


def text_variables(path: Path) -> list[Variable]:
    """The table, named "array". Titles, headers, empty rows and a column of names are skipped."""
    require(path.stat().st_size <= MOST_BYTES, f"{path} is too large for a text file (64 MiB)")
    text = decoded(path.read_bytes()).translate(_SIGNS).rstrip("\x1a")
    in_json = re.match(r'\s*(\{\s*"|\[\s*[\[{])', text)
    require(
        not in_json, f"{path} looks like JSON, which is not read; save the array as .npy or CSV"
    )
    lines = text.splitlines()
    table: list[list[complex | None]] = []
    numbers = []
    for number, row in enumerate(_rows(lines), 1):
        cells = [_number(cell) for cell in row]
        words = [x for x, value in zip(row, cells, strict=True) if value is None and x.strip()]
        count = sum(x is not None for x in cells)
        if count > len(words) and not row[0].lstrip().startswith(("#", "%")):
            table.append(cells)
            numbers.append(number)
    require(table, f"{path} is not an array file, and holds no table of numbers")
    if table[0][0] is None and len(table) > 1 and table[1][0] is not None:
        table[0][0] = complex("nan")  # the empty corner of numbered rows and columns
    width = max(map(len, table))
    table = [row + [None] * (width - len(row)) for row in table]
    columns = [i for i in range(width) if any(row[i] is not None for row in table)]
    for number, cells in zip(numbers, table, strict=True):
        for column in (i for i in columns if cells[i] is None):
            raise InputError(f"{path}, line {number}: column {column + 1} is missing or no number")
    values = np.array([[row[i] for i in columns] for row in table])
    values = _without_counter(_without_counter(values).T).T
    values = values if values.imag.any() else values.real
    return [Variable(path, "array", values.shape, values.dtype, values.__getitem__)]


def _without_counter(values: np.ndarray) -> np.ndarray:
    """Drop a first row that only numbers the columns, as pandas writes it."""
    first = values[0, 1:] if np.isnan(values[0, 0]) else values[0]
    counts = len(first) > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    return values[1:] if counts and len(values) > 1 else values
