"""Helpers for records of options: frozen dataclasses that live beside the code they set."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from torchcsi.checks import InputError, require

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


class Usual(tuple[Any, ...]):
    """A default that fits itself to the other options, as the same values do not when typed."""


def records_of(kinds: Sequence[Any], keywords: Mapping[str, Any]) -> list[Any]:
    """A record of each kind from `keywords`. Text serves as a path, one value as a list."""
    types = {field.name: field.type for kind in kinds for field in dataclasses.fields(kind)}
    values = {}
    for name, value in keywords.items():
        require_known(name, types, "unknown option")
        if value is not None and Path in get_args(types[name]):
            value = Path(value)
        elif get_origin(types[name]) is tuple and not isinstance(value, Usual):
            value = tuple(_listed(value))
        values[name] = value
    return [pick(kind, values) for kind in kinds]


def numbers(name: str, values: Any, kind: type = float) -> list[Any]:
    """One number, or a sequence or an array of them, as a list."""
    try:
        return [kind(value) for value in _listed(values)]
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, not {values!r}") from None


def by_name(things: Any) -> dict[str, Any]:
    """Names, which map to None, and the caller's own objects, which get their names."""
    if isinstance(things, Mapping):
        return dict(things)
    named: dict[str, Any] = {}
    for thing in _listed(things):
        if isinstance(thing, str):
            named[thing] = None
            continue
        name = getattr(thing, "__name__", type(thing).__name__)
        named[f"{name} {len(named) + 1}" if name in named else name] = thing
    return named


def _listed(values: Any) -> list[Any]:
    if hasattr(values, "tolist"):
        values = values.tolist()
    alone = isinstance(values, str) or callable(values) or not isinstance(values, Iterable)
    return [values] if alone else list(values)
