"""Marks the steps that have no gradient, so that training does not pass over them in silence."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

USE_AN_UNROLLED_ESTIMATOR = "UnrolledSCoSaMP has one, and so has LearnedEstimator after .train()"


def without_gradient(
    what: str, advice: str
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Like `torch.no_grad()`, with a warning if an input asks for a gradient.

    It is not an error, because a program may well use the result as a constant.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            if torch.is_grad_enabled() and _asks_for_gradient([*arguments, *keywords.values()]):
                warnings.warn(
                    f"{what} has no gradient, but its input asks for one. {advice}. "
                    "To use the result as a constant, call it under torch.no_grad().",
                    stacklevel=2,
                )
            with torch.no_grad():
                return function(*arguments, **keywords)

        return run

    return decorate


def _asks_for_gradient(value: Any) -> bool:
    """Whether `value` does: a tensor, a pilot operator through its symbols, or a list of those."""
    if isinstance(value, Tensor):
        return value.requires_grad
    if type(value) in (list, tuple):
        return any(_asks_for_gradient(item) for item in value)
    symbols = getattr(getattr(value, "pilots", None), "symbols", None)
    return isinstance(symbols, Tensor) and symbols.requires_grad
