"""Checks the arguments of a public function or class against its annotations."""

import functools
import inspect
import math
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

import torch

from torchcsi.checks import InputError
from torchcsi.options import in_words

Public = TypeVar("Public", bound=Callable[..., Any])

_NEVER_TEXT = (bool, int, float, NoneType, torch.Tensor, torch.Generator)


def checks_arguments(public: Public) -> Public:
    """Decorates a function or a class, so that a mistaken argument is refused by its name.

    Mistakes are a misspelt choice, text in place of a number or a truth value, a fraction in place
    of a whole number, and a seed in place of a generator. Tensors and other objects are left to the
    code that uses them.
    """
    if isinstance(public, type):
        public.__init__ = checks_arguments(public.__init__)  # type: ignore[misc]
        return public

    parameters = inspect.signature(public).parameters
    annotations = {name: parameter.annotation for name, parameter in parameters.items()}

    @functools.wraps(public)
    def checking(*arguments: Any, **keywords: Any) -> Any:
        by_position = zip(annotations, arguments, strict=False)
        for name, value in (*by_position, *keywords.items()):
            if isinstance(value, str | int | float) and _is_mistaken(value, annotations.get(name)):
                raise InputError(f"{name} must be {in_words(annotations[name])}, not {value!r}")
        return public(*arguments, **keywords)

    return checking  # type: ignore[return-value]


def _is_mistaken(value: str | float, annotation: Any) -> bool:
    """Whether the annotation clearly rules the value out."""
    if get_origin(annotation) in (Union, UnionType):
        return all(_is_mistaken(value, member) for member in get_args(annotation))
    if get_origin(annotation) is Literal:
        return value not in get_args(annotation)
    if isinstance(value, str):
        return annotation in _NEVER_TEXT
    if annotation is int:
        return isinstance(value, float) and math.isfinite(value) and not value.is_integer()
    return annotation in (NoneType, torch.Generator)  # a number is neither of these
