"""Helpers for records of options: frozen dataclasses that live beside the code they set."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from torchcsi.checks import require

Options = TypeVar("Options")


def field_names(*kinds: Any) -> list[str]:
    """The fields of the given records."""
    return [field.name for kind in kinds for field in dataclasses.fields(kind)]


def pick(kind: type[Options], values: Mapping[str, Any]) -> Options:
    """The record `kind` from those of `values` that it has a field for."""
    return kind(**{name: values[name] for name in field_names(kind) if name in values})


def require_known(name: str, known: Iterable[str], what: str) -> None:
    """Refuse a `name` that is not `known`, and suggest the nearest."""
    known = list(known)
    close = difflib.get_close_matches(name, known, 1)
    require(name in known, f"{what} {name!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
