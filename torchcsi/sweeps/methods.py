"""A sweep's method: an estimator, by name or the user's own, under a feedback scheme."""

import importlib
import importlib.util
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcsi.checks import InputError, require
from torchcsi.estimators.auto import RecoveryWarning
from torchcsi.estimators.base import Estimate, Estimator, combine
from torchcsi.estimators.registry import KINDS, Kind
from torchcsi.estimators.told import Told
from torchcsi.sensing.operator import Operators, slot_operator

SCHEMES = ("joint", "conventional", "differential", "adaptive", "burst")


@dataclass(frozen=True)
class Method:
    """An estimator under a scheme. `function` is the user's own, if it was given as an object."""

    estimator: str
    scheme: str
    kind: Kind
    function: Callable[..., Any] | None = None

    @classmethod
    def named(cls, text: str, function: Callable[..., Any] | None = None) -> "Method":
        """Parse ESTIMATOR or ESTIMATOR@SCHEME."""
        name, scheme = text.rsplit("@", 1) if "@" in text else (text, "joint")
        require(scheme in SCHEMES, f"unknown scheme {scheme!r}; known: {', '.join(SCHEMES)}")
        require(
            function is not None or name in KINDS or ":" in name,
            f"unknown method {name!r}; known: {', '.join(KINDS)}, or file.py:function",
        )
        if function is not None or name not in KINDS:
            label = name if function is not None else name.rsplit(":", 1)[1]
            own = _checked(name, imported(name) if function is None else function)
            require(scheme != "burst", "the burst scheme is for the built-in trackers")
            return cls(name, scheme, Kind(label, lambda told: own, "all"), function)
        method = cls(name, scheme, KINDS[name])
        require(
            not (method.nested and (method.kind.needs != "slot" or method.kind.trained)),
            f"{name} cannot recover a change, as the {scheme} scheme needs",
        )
        require(
            scheme != "burst" or name in ("tracker", "angle-delay", "learned"),
            "the burst scheme is for tracker, angle-delay and learned",
        )
        return method

    def __reduce__(self) -> tuple[Any, ...]:
        return Method.named, (self.name, self.function)

    @property
    def name(self) -> str:
        return self.estimator if self.scheme == "joint" else f"{self.estimator}@{self.scheme}"

    @property
    def label(self) -> str:
        return f"{self.kind.label}, {self.scheme}"

    @property
    def nested(self) -> bool:
        """Whether the scheme uses Ω⁰ ⊃ Ω."""
        return self.scheme in ("differential", "adaptive")

    def build(self, told: Told, wanted: Tensor | None = None) -> Estimator:
        """The estimator. It gets zeros in the slots that those `wanted` [B, T] do not need."""
        mask: Tensor | int = 1
        if wanted is not None and self.kind.needs != "all":
            needed = wanted.flip(1).cumsum(1).flip(1) > 0 if self.kind.needs == "past" else wanted
            mask = needed[..., None]
            told = replace(told, truth=replace(told.oracle, tap_power=told.oracle.tap_power * mask))
        estimator = self.kind.build(told)

        def estimate(y: Tensor, theta: Operators) -> Estimate:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RecoveryWarning)  # the score says as much
                if told.user_antennas > 1 and hasattr(estimator, "user_antennas"):
                    users = (y * mask).unflatten(0, (-1, told.user_antennas))
                    return combine([estimator(users, theta)], lambda one: one[0].flatten(0, 1))
                return estimator(y * mask, theta)

        return estimate


def imported(name: str) -> Callable[..., Any]:
    """The function that "file.py:function" or "module:function" names."""
    place, attribute = name.rsplit(":", 1)
    try:
        if place.endswith(".py"):
            require(Path(place).is_file(), f"method {name!r}: {place} is not a file")
            spec = importlib.util.spec_from_file_location(f"_method_{Path(place).stem}", place)
            assert spec is not None and spec.loader is not None
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(place)
    except ImportError as error:
        raise InputError(f"method {name!r}: {error}") from None
    function = getattr(module, attribute, None)
    if not callable(function):
        raise InputError(f"method {name!r}: {place} has no function {attribute!r}")
    return function


def _checked(name: str, function: Callable[..., Any]) -> Estimator:
    require(callable(function), f"method {name!r} must be a function of (y, theta)")

    def estimate(y: Tensor, theta: Operators) -> Estimate:
        result, first = function(y, theta), slot_operator(theta, 0)
        result = Estimate(result) if isinstance(result, Tensor) else result
        shape = (*y.shape[:-1], first.num_antennas, first.num_taps)
        require(
            isinstance(result, Estimate) and result.channel.shape == shape,
            f"method {name!r} must return an Estimate or taps of shape {list(shape)}",
        )
        return result

    return estimate
