"""Tables for the terminal, which are also Markdown, and for LaTeX. A user's text stays text."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would belong to the \\ that ends the row before.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "λ": r"$\lambda$",
    "μ": r"$\mu$",
    "ρ": r"$\rho$",
    "σ": r"$\sigma$",
}


class Table(NamedTuple):
    """Cells of text. The first column is aligned left, and the others right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A `Table` for the terminal."""
    lines = [[_printable(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    rule = ["-" * widths[0]] + ["-" * (width - 1) + ":" for width in widths[1:]]
    lines.insert(1, rule)

    def aligned(cells: list[str]) -> str:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        padded[0] = cells[0].ljust(widths[0])
        return "| " + " | ".join(padded) + " |"

    return "\n".join(["", _printable(title), "", *map(aligned, lines)])


def latex_table(content: Table) -> str:
    """A `tabular` to `\\input` into a paper. It needs no package."""
    columns = "l" + "r" * (len(content.header) - 1)
    header = " & ".join(map(_latex_heading, content.header))
    rule = r"\hline\noalign{\smallskip}"
    lines = [f"% {_printable(content.title)}", rf"\begin{{tabular}}{{{columns}}}"]
    lines += [rule, header + r" \\", rule]
    for label, *numbers in content.rows:
        cells = [_latex(label), *map(_latex_number, numbers)]
        lines.append(" & ".join(cells) + r" \\")
    lines += [r"\hline", r"\end{tabular}", ""]
    return "\n".join(lines)


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in _printable(text))
    return re.sub("-(?=-)", "-{}", escaped)  # or two hyphens would become a dash


def _latex_number(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", _latex(text.replace(" ±", " ± ")))


def _latex_heading(text: str) -> str:
    """A long heading is broken into lines, so that the table fits a page."""
    # A line has whole words of up to 12 characters in all, or else one longer word.
    lines = re.findall(r"\S.{0,11}(?=\s|$)|\S+", _printable(text))
    if len(lines) < 2:
        return _latex(text)
    return r"\shortstack[r]{" + r" \\ ".join(map(_latex, lines)) + "}"
