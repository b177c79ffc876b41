"""`--help`: a command's flags in titled groups, the everyday ones first.

A command's class of flags has these class variables:
    EVERYDAY: the flags that come first.
    EXAMPLES: command lines to show.
    HIDDEN: optional; inherited flags that never apply to the command. They still parse.
"""

import ast
import dataclasses
import inspect
import textwrap
import typing
from itertools import pairwise
from typing import Any

from torchcsi.options import RENAMED

_WIDTH = 100
_INDENT = 30


def help_text(command: str, kind: Any) -> str:
    """The help of a command, whose flags are the fields of the dataclass `kind`."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    records = [record for record in kind.__mro__ if dataclasses.is_dataclass(record)]
    texts: dict[str, str] = {}
    for record in reversed(records):
        texts |= _docstrings(record)

    positional = " INPUT" if "input" in fields else ""
    lines = [f"usage: torchcsi {command}{positional} [FLAGS]", "", kind.__doc__, "", "Examples"]
    lines += [f"  torchcsi {command} {example}" for example in kind.EXAMPLES]
    for title, names in _groups(kind, records).items():
        if names:
            lines += ["", title]
            lines += [_entry(fields[name], texts[name]) for name in names]
    lines += ["", "--config FILE reads flags from YAML; flags that are typed win."]
    return "\n".join(lines)


def _groups(kind: Any, records: list[Any]) -> dict[str, list[str]]:
    """The flags to show, by title. A flag's title is the docstring of the record that has it."""
    groups = {"Everyday": list(kind.EVERYDAY)}
    placed = {*kind.EVERYDAY, *getattr(kind, "HIDDEN", ())}
    for record in records:
        title = "More" if record is kind else str(record.__doc__)
        for name in _docstrings(record):
            if name not in placed:
                groups.setdefault(title, []).append(name)
                placed.add(name)
    groups["More"] = groups.pop("More", [])  # goes last
    return groups


def _docstrings(record: Any) -> dict[str, str]:
    """The text below each field that the class `record` itself declares."""
    definition: Any = ast.parse(inspect.getsource(record)).body[0]
    texts = {}
    for field, below in pairwise(definition.body):
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr):
            words = ast.literal_eval(below.value).split()
            texts[ast.unparse(field.target)] = " ".join(words)
    return texts


def _choices(annotation: Any) -> list[str]:
    if typing.get_origin(annotation) is typing.Literal:
        return [str(choice) for choice in typing.get_args(annotation)]
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _entry(field: dataclasses.Field[Any], text: str) -> str:
    """A flag, what it does, its choices, and its default in brackets."""
    if field.name == "input":
        usage = "INPUT"
    elif field.type is bool:
        usage = _flag(field.name)
    elif typing.get_origin(field.type) is tuple:
        usage = f"{_flag(field.name)} X ..."
    else:
        usage = f"{_flag(field.name)} X"

    if choices := _choices(field.type):
        text += f" One of: {', '.join(choices)}."
    for old, new in RENAMED.items():
        if new == field.name:
            text += f" Also {_flag(old)}."
    default = field.default
    if default is not dataclasses.MISSING and default is not False and default not in (None, ()):
        values = default if isinstance(default, tuple) else [default]
        text += f" [{' '.join(map(str, values))}]"
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=f"  {usage}".ljust(_INDENT - 1) + " ",
        subsequent_indent=" " * _INDENT,
        break_on_hyphens=False,
    )
