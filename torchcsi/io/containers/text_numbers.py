"""Real and complex numbers as programs, spreadsheets and people write them."""

import re
from collections.abc import Iterable

_GROUPED_BY_COMMAS = r"(?<![0-9.,])[1-9][0-9]{0,2}(,[0-9]{3})+(?![0-9,])"
_GROUPED_BY_POINTS = r"(?<![0-9.,])[1-9][0-9]{0,2}(\.[0-9]{3})+(?![0-9.])"
_GROUPED_BY_SPACES = r"(?<![0-9.,])[1-9][0-9]{0,2}([ '’][0-9]{3})+(?![0-9])"
GROUPED = {",": re.compile(_GROUPED_BY_COMMAS), ".": re.compile(_GROUPED_BY_POINTS)}
"""Digits in groups of three, by the mark between the groups."""


def parse_number(cell: str, decimal_mark: str | None = None) -> complex | None:
    """The number in a cell such as "1.5", "(1+2j)", "1,5 - 2i" or "1+j2"; None if there is none.

    With a `decimal_mark`, the other mark may only group thousands. Without, either is taken.
    """
    text = cell.strip()
    ends_in_digit = text.removesuffix("j)").removesuffix("j")[-1:].isdigit()
    if decimal_mark != "," and ends_in_digit and "_" not in text:
        try:
            return complex(text)  # most cells need nothing more
        except ValueError:
            pass
    if decimal_mark is None:
        # The last mark is the decimal one, unless the cell shows otherwise.
        marks = ",." if text.rfind(",") > text.rfind(".") else ".,"
        first_try = parse_number(text, marks[0])
        return parse_number(text, marks[1]) if first_try is None else first_try

    text = text.lower().removeprefix("=").strip("'\"")
    text = re.sub(r"^\(([0-9.,\s]+)\)$", r"-\1", text)  # an accountant's minus
    group_mark = "," if decimal_mark == "." else "."
    text = GROUPED[group_mark].sub(_only_digits, text)
    text = re.sub(_GROUPED_BY_SPACES, _only_digits, text)
    if group_mark in text or "_" in text or re.search(r"[0-9]\s+[0-9]", text):
        return None
    text = re.sub(r"[\s()*]", "", text).replace(",", ".").replace("+-", "-")
    text = re.sub(r"(?<=[0-9.])d(?=[+-]?[0-9])", "e", text)  # Fortran's exponent
    text = re.sub(r"(?<=[0-9.][+-])[ij]([0-9.].*)$", r"\1j", text)  # the unit before its number
    text = re.sub("im?$", "j", text)
    if not text.strip("j+-"):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def decimal_mark_of(cells: Iterable[str]) -> str | None:
    """The mark that most cells use other than between thousands; None if no cell shows it."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        for mark, grouped in GROUPED.items():
            if mark not in cell:
                continue
            groups = grouped.search(cell)
            if groups is None or mark in grouped.sub("", cell):
                votes[mark] += 1
            elif groups[0].count(mark) > 1:
                votes["," if mark == "." else "."] += 1
    if not any(votes.values()):
        return None
    return "," if votes[","] > votes["."] else "."


def _only_digits(match: re.Match[str]) -> str:
    return re.sub("[^0-9]", "", match[0])
