"""Downlink channel acquisition for FDD massive MIMO-OFDM.

The names here are the public API. They load on first use, so that the command line starts
without importing torch.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchcsi.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "__all__" or not (
        name.startswith("_") or importlib.util.find_spec(f".{name}", __name__)
    ):
        api = importlib.import_module("torchcsi.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'torchcsi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
