"""`--help`: a command's flags in titled groups, the everyday ones first."""

import ast
import dataclasses
import inspect
import textwrap
import typing
from itertools import pairwise
from typing import Any

_WIDTH, _INDENT = 100, 30


def help_text(command: str, kind: Any) -> str:
    """A flag's group is the record that declares it, and its text the field's docstring."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    groups: dict[str, list[str]] = {"Everyday": list(kind.EVERYDAY)}
    texts: dict[str, str] = {}
    for record in (x for x in kind.__mro__ if dataclasses.is_dataclass(x)):
        for name, text in _docstrings(record).items():
            if name not in texts and name not in kind.EVERYDAY:
                title = "More" if record is kind else str(record.__doc__)
                groups.setdefault(title, []).append(name)
            texts.setdefault(name, text)
    groups["More"] = groups.pop("More", [])
    usage = f"usage: torchcsi {command}{' INPUT' if 'input' in fields else ''} [FLAGS]"
    lines = [usage, "", kind.__doc__, "", "Examples"]
    lines += [f"  torchcsi {command} {example}" for example in kind.EXAMPLES]
    for title, names in groups.items():
        if names:
            lines += ["", title, *(_entry(fields[name], texts[name]) for name in names)]
    return "\n".join([*lines, "", "--config FILE reads flags from YAML; flags that are typed win."])


def _docstrings(record: Any) -> dict[str, str]:
    body = ast.parse(inspect.getsource(record)).body[0].body  # type: ignore[attr-defined]
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(text.value).split())
        for field, text in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _choices(kind: Any) -> list[str]:
    if typing.get_origin(kind) is typing.Literal:
        return list(typing.get_args(kind))
    return [choice for part in typing.get_args(kind) for choice in _choices(part)]


def _entry(field: dataclasses.Field[Any], text: str) -> str:
    flag = "INPUT" if field.name == "input" else f"--{field.name.replace('_', '-')}"
    if field.type is not bool and field.name != "input":
        flag += " X ..." if typing.get_origin(field.type) is tuple else " X"
    if choices := _choices(field.type):
        text += f" One of: {', '.join(choices)}."
    default = field.default
    if default is not dataclasses.MISSING and default is not False and default not in (None, ()):
        text += f" [{' '.join(map(str, default if isinstance(default, tuple) else [default]))}]"
    start = f"  {flag}".ljust(_INDENT - 1) + " "
    return textwrap.fill(text, _WIDTH, initial_indent=start, subsequent_indent=" " * _INDENT)
