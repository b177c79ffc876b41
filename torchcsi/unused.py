"""Options that were given but would have no effect.

The rules are plain functions that call `unless`, and each lives beside the options that it is
about. A Python call hands them an `UnusedOptions`, which warns. A command hands the same functions
a subclass that refuses.
"""

import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

from torchcsi.options import defaults_of


class NoEffectWarning(UserWarning):
    """An option of a Python call has no effect."""


class UnusedOptions:
    """The options of one call. An option that has its default value counts as not given.

    Attributes:
        values: every option by its name.
    """

    def __init__(self, values: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
        self.values = dict(values)
        self._given = {name for name in values if values[name] != defaults.get(name)}

    @staticmethod
    def of_records(*records: Any) -> "UnusedOptions":
        """For a call whose options are all in these records."""
        values: dict[str, Any] = {}
        for record in records:
            values |= vars(record)
        return UnusedOptions(values, defaults_of(*records))

    def unless(self, used: object, names: str | Iterable[str], advice: str) -> None:
        """Report any of the options `names` that was given, unless `used` is true.

        The `advice` says when the option does have an effect, or which one to pass instead.
        """
        if used:
            return
        if isinstance(names, str):
            names = names.split()
        for name in sorted(self._given.intersection(names)):
            self._given.remove(name)  # one report for each option is enough
            self.report(name, advice)

    def report(self, name: str, advice: str) -> None:
        message = f"{name} has no effect here: {advice}"
        warnings.warn(message, NoEffectWarning, stacklevel=_depth_of_the_caller())


def _depth_of_the_caller() -> int:
    """The `stacklevel` at which a warning points at the first line outside this package."""
    # With the separator, a user's torchcsi_study.py beside the package does not count as ours.
    package = str(Path(__file__).parent) + os.sep
    frame: FrameType | None = sys._getframe(1)  # noqa: SLF001
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        depth += 1
    return depth
