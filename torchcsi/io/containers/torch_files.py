"""Files written by `torch.save`, read with `weights_only`."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcsi.checks import InputError, require_memory
from torchcsi.io.containers.variables import Variable, readable


def load_weights(path: Path, mapped: bool = True) -> Any:
    """The tensors and plain values in a file; anything else is refused.

    A file that is `mapped` stays open, and on Windows cannot be replaced.
    """
    with readable(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mapped = mapped and zipfile.is_zipfile(path)
        if not mapped:
            require_memory(f"loading {path}", path.stat().st_size)
        try:
            return torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
        except pickle.UnpicklingError:
            if mapped and (protocol := _protocol(path)) > 3:
                raise InputError(
                    f"{path} was saved with pickle protocol {protocol}, which torch cannot load "
                    "safely; save it with the default protocol, or as .npy"
                ) from None
            raise InputError(
                f"{path} holds pickled objects, which are never loaded; save plain tensors"
            ) from None


def _protocol(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        name = next(name for name in archive.namelist() if name.endswith("data.pkl"))
        with archive.open(name) as file:
            return file.read(2)[1]


def torch_variables(path: Path) -> list[Variable]:
    """The tensors and numbers of a file; nested names are joined by "/"."""

    def walk(name: str, item: Any) -> list[Variable]:
        if isinstance(item, dict | list | tuple):
            pairs = item.items() if isinstance(item, dict) else enumerate(item)
            return [found for key, value in pairs for found in walk(f"{name}/{key}", value)]
        if isinstance(item, torch.Tensor):
            item = (item.float() if item.dtype == torch.bfloat16 else item).numpy(force=True)
        elif not isinstance(item, int | float | complex | str):
            return []
        array = np.asarray(item)
        return [Variable(path, name[1:] or "array", array.shape, array.dtype, array.__getitem__)]

    return walk("", load_weights(path))
