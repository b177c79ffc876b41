"""Reads the reports that another 5G stack logged: as text, in a text file, or as arrays."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcsi.checks import InputError, require, require_memory
from torchcsi.feedback.building import MOST_BITS
from torchcsi.feedback.codebooks.notation import Bits
from torchcsi.io.containers.arrays import ArrayFile

TEXT_SUFFIXES = (".txt", ".log", ".csv")
ARRAY_NAMES = ("part1", "payload", "bits")  # part 1, or a whole report on PUCCH

_MOST_DIGITS = 2000  # of a logged number; the longest part 2 has a few hundred


class LoggedReport(NamedTuple):
    """One report's bits. A report on PUCCH is all in `part1`.

    Attributes:
        place: names the report in a message, such as "report [3, 1]" or "line 7".
    """

    part1: Bits
    part2: Bits | None
    place: str = ""


class Log(NamedTuple):
    """Reports, and the `shape` of the array that they are decoded into; () for a single report."""

    reports: list[LoggedReport]
    shape: tuple[int, ...]


def log_of_text(part1: str, part2: str, notation: str) -> Log:
    """One report from the command line."""
    return Log([_parsed_report(part1, part2, notation)], shape=())


def log_of_text_file(path: Path, notation: str) -> Log:
    """A report per line, with a comma before any part 2. A # starts a comment."""
    require(path.is_file(), f"{path} is not a file")
    require_memory(f"loading {path}", path.stat().st_size)
    content = path.read_bytes()
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"

    reports = []
    for number, line in enumerate(content.decode(encoding, "replace").splitlines(), 1):
        text = line.partition("#")[0].replace('"', "").strip()
        part1, *others = re.split("[,;|]", text)
        if not text or part1.strip().lower() in ARRAY_NAMES:  # an empty line, or a table's header
            continue
        place = f"line {number} of {path}"
        require(len(others) <= 1, f"{place} has over two parts; a comma goes only before part 2")
        try:
            report = _parsed_report(part1, "".join(others), notation)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        reports.append(report._replace(place=place))
    require(reports, f"{path} holds no reports")
    return Log(reports, shape=(len(reports),))


def log_of_arrays(file: ArrayFile, notation: str) -> Log:
    """The arrays `part1`, `part2` and any `part2_length`, or `payload` for reports on PUCCH.

    A part is [..., bit] in the notation "bits", [..., byte] in "hex", and [...] in "number".
    """
    names = [name for name in ARRAY_NAMES if name in file]
    require(
        names,
        f"{file.path} is not the output of torchcsi encode, and has no array part1 or payload: "
        f"it holds {file.contents}",
    )
    first_parts, shape = _rows(file, names[0], notation)
    second_parts: list[Bits | None] = [None] * len(first_parts)
    if "part2" in file:
        rows, second_shape = _rows(file, "part2", notation)
        require(second_shape == shape, f"part1 and part2 in {file.path} hold different reports")
        second_parts = list(_cut_to_length(file, rows) if "part2_length" in file else rows)

    reports = []
    for index, part1, part2 in zip(np.ndindex(shape), first_parts, second_parts, strict=True):
        place = f"report {list(index)} of {file.path}" if shape else str(file.path)
        reports.append(LoggedReport(part1, part2, place))
    return Log(reports, shape)


def _parsed_report(part1: str, part2: str, notation: str) -> LoggedReport:
    second = _parsed(part2, notation) if part2.strip() else None
    return LoggedReport(_parsed(part1, notation), second)


def _parsed(text: str, notation: str) -> Bits:
    """One part as `ReportConfig.read` takes it."""
    text = text.strip()
    shown = repr(text if len(text) <= 40 else f"{text[:40]}...")
    if notation == "hex":
        # "0x5 0x80" leaves out a byte's leading zero, which bytes.fromhex needs.
        digits = re.sub(r"0[xX]([0-9a-fA-F])\b", r"0\1", text)
        digits = re.sub(r"0[xX]|[:\s]", "", digits)
        require(
            re.fullmatch("([0-9a-fA-F]{2})+", digits),
            f"{shown} is not whole bytes in hexadecimal, such as d7 80",
        )
        return bytes.fromhex(digits)
    if notation == "number":
        require(
            re.fullmatch("[0-9]+|0[xX][0-9a-fA-F]+", text) and len(text) <= _MOST_DIGITS,
            f"{shown} is not a whole number, such as 491 or 0x1eb",
        )
        return int(text, 16 if text[:2].lower() == "0x" else 10)
    require(
        re.fullmatch(r"[01\s]*", text),
        f"{shown} is not zeros and ones; pass --notation hex for bytes, or --notation number",
    )
    return text


def _rows(file: ArrayFile, name: str, notation: str) -> tuple[list[Bits], tuple[int, ...]]:
    """Each report's entry in the array `name`, and the shape in which the reports are arranged."""
    if notation == "number":
        numbers = file.integers(name)
        return numbers.ravel().tolist(), numbers.shape
    values = file[name].read() if notation == "bits" else file.integers(name)
    require(
        values.ndim > 0,
        f"{name} in {file.path} is one number; if it is meant, pass --notation number",
    )
    rows = values.reshape(-1, values.shape[-1])
    if notation == "bits":
        return list(rows), values.shape[:-1]
    require(0 <= rows.min() <= rows.max() <= 255, f"{name} in {file.path} does not hold bytes")
    return [row.astype(np.uint8).tobytes() for row in rows], values.shape[:-1]


def _cut_to_length(file: ArrayFile, rows: list[Bits]) -> list[Bits]:
    """Each part 2 without its padding, so that one which lacks group 2 is seen to be short."""
    lengths = file.integers("part2_length").ravel().tolist()
    require(
        len(lengths) == len(rows) and 0 <= min(lengths) <= max(lengths) <= MOST_BITS,
        f"part2_length in {file.path} must hold each report's number of bits",
    )
    cut: list[Bits] = []
    for row, length in zip(rows, lengths, strict=True):
        if isinstance(row, bytes):
            row = np.unpackbits(np.frombuffer(row, np.uint8))
        elif isinstance(row, int):
            places = range(max(length, row.bit_length()))  # the least significant bit is sent first
            row = np.array([(row >> place) & 1 for place in places])
        assert isinstance(row, np.ndarray)
        # Anything but padding after that length is kept, for the decoder to judge.
        cut.append(row if row[length:].any() else row[:length])
    return cut
