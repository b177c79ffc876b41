"""Records of options: frozen dataclasses that live beside the code that they set.

A command's flags and a Python call's keywords fill the same records. The annotations of a record
say which values are allowed, and `records_of` checks a caller's keywords against them. A record's
class is called its `kind` here.
"""

import dataclasses
import difflib
import operator
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

from torchcsi.checks import InputError, require

Options = TypeVar("Options")

RENAMED: dict[str, str] = {
    "blocks": "prbs",
    "first_block": "first_prb",
    "precoders_a_subband": "precoders_per_subband",
}
"""The present name of each option that a release knew by another. Both names keep working."""

# From Python these options may also be objects that their annotation does not name, such as an
# AntennaArray. So they are checked by the code that reads them, and not here.
_ALSO_OBJECTS = ("array", "rank", "subbands")


class Usual(tuple[Any, ...]):
    """Marks a tuple as a default, which other options may adapt or replace.

    It equals the plain tuple, so only its type tells it from the same values typed by the user,
    which are never changed. For example, the network's default --bits is multiplied by the rank.
    """


class UsualInt(int):
    """Marks a whole number as a default; see `Usual`."""


class UsualFloat(float):
    """Marks a real number as a default; see `Usual`."""


def field_names(*kinds: Any) -> list[str]:
    """The fields of the given records."""
    return [field.name for kind in kinds for field in dataclasses.fields(kind)]


def defaults_of(*kinds: Any) -> dict[str, Any]:
    """The default of each field that has one. A later record overrides an earlier one."""
    defaults = {}
    for kind in kinds:
        for field in dataclasses.fields(kind):
            if field.default is not dataclasses.MISSING:
                defaults[field.name] = field.default
    return defaults


def pick(kind: type[Options], values: Mapping[str, Any]) -> Options:
    """The record `kind` from those of `values` that it has a field for."""
    return kind(**{name: values[name] for name in field_names(kind) if name in values})


def present_name(name: str, known: Iterable[str]) -> str:
    """What the option `name` is called among the `known` ones, if it has been renamed."""
    known = set(known)
    if name not in known and RENAMED.get(name) in known:
        return RENAMED[name]
    return name


def require_known(name: str, known: Iterable[str], what: str) -> None:
    """Refuse a `name` that is not `known`. The error suggests the nearest, or lists a few."""
    known = list(known)
    if name in known:
        return
    message = f"{what} {name!r}"
    nearest = difflib.get_close_matches(str(name), known, 1)
    if nearest:
        message += f"; did you mean {nearest[0]!r}?"
    elif len(known) <= 20:
        message += f"; use one of {', '.join(known)}"
    else:
        message += "; the command's --help lists the names"
    raise InputError(message)


def records_of(kinds: Sequence[Any], keywords: Mapping[str, Any]) -> list[Any]:
    """A record of each kind, filled from a caller's `keywords` after checking each of them."""
    annotations = {field.name: field.type for kind in kinds for field in dataclasses.fields(kind)}
    values = {}
    for keyword, value in keywords.items():
        name = present_name(keyword, annotations)
        require_known(name, annotations, "unknown option")
        require(name not in values, f"{name} was given under both of its names; pass it once")
        if name not in _ALSO_OBJECTS:
            value = checked(keyword, value, annotations[name])
        values[name] = value
    return [pick(kind, values) for kind in kinds]


def checked(name: str, value: Any, annotation: Any) -> Any:
    """`value` in the type that `annotation` names, or an InputError that names the option.

    Text serves as a path, one value as a list, and NumPy's and PyTorch's numbers as Python's.
    """
    try:
        return _converted(value, annotation)
    except _Mismatch:
        raise InputError(f"{name} must be {in_words(annotation)}, not {value!r}") from None


def numbers(name: str, values: Any, kind: type = float) -> list[Any]:
    """One number, or a sequence or an array of them, as a list of `kind`."""
    annotation = tuple[int, ...] if kind is int else tuple[float, ...]
    return [kind(value) for value in checked(name, values, annotation)]


def by_name(things: Any) -> dict[str, Any]:
    """A caller's methods as a dict from each one's name to its object, or to None for a mere name.

    `things` is such a dict already, or a list of names and objects, or just one of those. An object
    in a list is named after its function or its class.
    """
    if isinstance(things, Mapping):
        for name in things:
            require(isinstance(name, str), f"a label must be text, not {name!r}")
        return dict(things)
    named: dict[str, Any] = {}
    for thing in _listed(things):
        if isinstance(thing, str):
            named[thing] = None
            continue
        name = getattr(thing, "__name__", type(thing).__name__)
        if name in named:
            name = f"{name} {len(named) + 1}"
        named[name] = thing
    return named


def in_words(annotation: Any) -> str:
    """What an annotation allows, as an error message says it."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin in (Union, UnionType):
        return " or ".join(map(in_words, arguments))
    if origin is Literal:
        return "one of " + ", ".join(map(repr, arguments))
    if origin is tuple:
        if arguments[-1] is Ellipsis:
            return f"{in_words(arguments[0])}, or a list of those"
        return f"a list of {len(arguments)} values, each {in_words(arguments[0])}"
    words = {
        bool: "True or False",
        int: "a whole number",
        float: "a number",
        str: "text",
        Path: "a path",
        NoneType: "None",
    }
    return words.get(annotation, f"a {getattr(annotation, '__name__', annotation)}")


class _Mismatch(Exception):
    """A value does not fit an annotation."""


def _converted(value: Any, annotation: Any) -> Any:
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin in (Union, UnionType):
        return _first_that_fits(value, arguments)
    if origin is tuple:
        return _converted_tuple(value, arguments)
    if origin is Literal:
        fits = isinstance(value, str | int) and value in arguments
    elif annotation in (bool, int, float):
        return _converted_number(value, annotation)
    elif annotation is Path and isinstance(value, str | os.PathLike):
        return Path(value)
    elif annotation in (str, Path, NoneType):
        fits = isinstance(value, annotation)
    else:
        fits = True  # an object of the caller's, which the code that uses it checks
    if not fits:
        raise _Mismatch
    return value


def _first_that_fits(value: Any, annotations: tuple[Any, ...]) -> Any:
    if value is None and NoneType in annotations:
        return None
    for annotation in annotations:
        try:
            return _converted(value, annotation)
        except _Mismatch:
            continue
    raise _Mismatch


def _converted_tuple(value: Any, annotations: tuple[Any, ...]) -> tuple[Any, ...]:
    if isinstance(value, Usual):
        return value
    items = _listed(value)
    if annotations[-1] is Ellipsis:
        annotations = annotations[:1] * len(items)
    if len(items) != len(annotations):
        raise _Mismatch
    converted = tuple(map(_converted, items, annotations))
    # A default may be of a subclass that marks it as one, so an unchanged tuple is passed on.
    is_unchanged = isinstance(value, tuple) and all(map(operator.is_, value, converted))
    return value if is_unchanged else converted


def _converted_number(value: Any, annotation: type) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if annotation is bool and (value is None or value in (0, 1)):
        return bool(value)
    if annotation is bool or not isinstance(value, Real):
        raise _Mismatch
    if annotation is float:
        return value if isinstance(value, int | float) else float(value)
    if value % 1 != 0:
        raise _Mismatch
    return value if isinstance(value, int) else int(float(value))


def _listed(values: Any) -> list[Any]:
    if hasattr(values, "tolist"):
        values = values.tolist()
    if isinstance(values, str) or callable(values) or not isinstance(values, Iterable):
        return [values]
    return list(values)
