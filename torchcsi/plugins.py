"""Code that is named as text: "file.py:name" or "package.module:name"."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchcsi.checks import InputError, require


def imported(text: str) -> Callable[..., Any]:
    """The function, class or other callable object that `text` names."""
    place, name = text.rsplit(":", 1)
    try:
        if place.endswith(".py"):
            require(Path(place).is_file(), f"{text!r}: {place} is not a file")
            spec = importlib.util.spec_from_file_location(f"_plugin_{Path(place).stem}", place)
            assert spec is not None and spec.loader is not None
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(place)
    except ImportError as error:
        raise InputError(f"{text!r}: {error}") from None
    found = getattr(module, name, None)
    if not callable(found):
        raise InputError(f"{text!r}: {place} has no function or class {name!r}")
    return found


def deferred(text: str) -> Callable[..., Any]:
    """Calls what `text` names. A registry's entry then needs no import, and is one line."""
    return lambda *arguments, **keywords: imported(text)(*arguments, **keywords)
