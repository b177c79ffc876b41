"""Short digests of a run's inputs: files, folders, tensors, and a user's code with its weights."""

import dataclasses
import hashlib
import site
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, NoneType, SimpleNamespace
from typing import Any

import numpy as np
import torch

_DIGITS = 16  # hexadecimal, from the start of a SHA-256
_PIECE_BYTES = 2**20
_MOST_DEPTH = 40  # objects that are nested deeper than this are not looked into
# Python may or may not store two equal values of these types as one object. The digest must not
# depend on that, so they count by their value each time that they come up.
_PLAIN_VALUES = (NoneType, int, float, complex, str, bytes, tuple, frozenset)
# Files that a user's code names count as its input if they look like weights, data or code.
_DATA_SUFFIXES = {".pt", ".pth", ".ckpt", ".safetensors", ".onnx", ".npy", ".npz", ".mat", ".h5"}
_DATA_SUFFIXES |= {".py", ".yaml", ".yml"}
# A job's logs may grow beside the channels that it reads.
_LOG_SUFFIXES = {".out", ".err", ".log"}


def of_path(path: Path, skipped: Path | None = None) -> str:
    """The digest of every byte of a file, or of the names and the bytes of a folder's files.

    Hidden files, logs, saved work and the folder `skipped` are left out.
    """
    digest = hashlib.sha256()
    if path.is_dir():
        for file in _files_below(path, skipped):
            digest.update(repr((file.relative_to(path).as_posix(), of_path(file))).encode())
    else:
        with path.open("rb") as stream:
            while piece := stream.read(_PIECE_BYTES):
                digest.update(piece)
    return digest.hexdigest()[:_DIGITS]


def _files_below(folder: Path, skipped: Path | None) -> Iterator[Path]:
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith(".") or entry.suffix in (*_LOG_SUFFIXES, ".partial"):
            continue
        if entry.is_file():
            yield entry
        elif entry.is_dir() and not entry.is_symlink():
            is_skipped = skipped is not None and entry.resolve() == skipped.resolve()
            if not is_skipped:
                yield from _files_below(entry, skipped)


def of_object(value: object) -> str:
    """The digest of a tensor, or of any object with all that it holds.

    For a user's function it covers the bytecode and the variables that it reads, so a change in a
    threshold or in a network's weights changes it. For installed code it covers only the name.
    """
    walk = _Walk()
    walk.add(value, 0)
    return walk.digest.hexdigest()[:_DIGITS]


class _Walk:
    """Feeds an object, and then its parts, into one digest."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        # Objects may refer to each other, so one that comes up again is written as a number.
        self._numbers: dict[int, int] = {}
        self._walked: list[object] = []  # keeps them alive, so that no id is used twice

    def add(self, value: Any, depth: int) -> None:
        if id(value) in self._numbers or depth > _MOST_DEPTH:
            self._write("again", self._numbers.get(id(value)))
            return
        if not isinstance(value, _PLAIN_VALUES):
            self._numbers[id(value)] = len(self._walked)
            self._walked.append(value)
        for part in self._parts(value):
            self.add(part, depth + 1)
        self._write("end")

    def _write(self, *words: object) -> None:
        self.digest.update(ascii(words).encode())

    def _parts(self, value: Any) -> list[Any]:
        """Write what `value` itself is, and return the objects that it holds."""
        if value is None or isinstance(value, int | float | complex | bytes | range | slice):
            self._write(value)
        elif isinstance(value, str | Path):
            self._write(_contents_if_data(str(value)))
        elif isinstance(value, torch.Tensor | np.ndarray | np.generic):
            self._write_array(value)
        elif isinstance(value, torch.Generator):
            return [value.get_state()]
        elif isinstance(value, set | frozenset):
            self._write(sorted(map(repr, value)))
        elif isinstance(value, list | tuple):
            return list(value)
        elif isinstance(value, dict):
            return list(value.items())
        elif isinstance(value, FunctionType | type | ModuleType):
            return self._parts_of_definition(value)
        elif isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        elif isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        elif isinstance(value, partial):
            return [value.func, value.args, _without_unset(value.keywords)]
        elif isinstance(value, property):
            return [value.fget]
        else:
            return _parts_of_instance(value)
        return []

    def _write_array(self, values: Any) -> None:
        if isinstance(values, torch.Tensor):
            if torch.nn.parameter.is_lazy(values) or values.is_meta:
                return  # it has no values yet
            values = values.detach()
            values = values.dequantize() if values.is_quantized else values.to_dense()
            if values.is_floating_point() and values.element_size() < 4:
                values = values.float()  # NumPy lacks some short types
            values = values.numpy(force=True)
        self._write(values.shape, values.dtype.name)
        if not values.dtype.hasobject:
            self.digest.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)

    def _parts_of_definition(self, value: Any) -> list[Any]:
        if isinstance(value, ModuleType):
            file = getattr(value, "__file__", None)
            self._write(value.__name__)
            return [] if file is None or _is_installed(file) else [file]
        self._write(value.__name__)
        if isinstance(value, FunctionType):
            return _parts_of_function(value)
        if not _is_users_class(value):
            return []
        members = {
            name: member
            for name, member in vars(value).items()
            if not name.startswith("__") or isinstance(member, FunctionType)
        }
        return [value.__bases__, members]


def _parts_of_function(function: FunctionType) -> list[Any]:
    """Its closure and, if it is the user's, its code, its defaults and the globals it reads."""
    parts: list[Any] = []
    for cell in function.__closure__ or ():
        try:
            parts.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            continue
    if _is_installed(function.__code__.co_filename):
        return parts  # a library's decorator holds the user's function
    names = sorted(_names_read(function.__code__) & set(function.__globals__))
    parts += [function.__code__, function.__defaults__, function.__kwdefaults__]
    return parts + [function.__globals__[name] for name in names]


def _names_read(code: CodeType) -> set[str]:
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_read(constant)
    return names


def _parts_of_instance(value: Any) -> list[Any]:
    kind = type(value)
    if hasattr(kind, "__wrapped__") or "__wrapped__" in getattr(value, "__dict__", ()):
        return [value.__wrapped__]  # as staticmethod and functools.cache make them
    if isinstance(value, torch.jit.ScriptModule):
        return [getattr(value, "code", None), dict(value.state_dict())]
    ours = kind.__module__.startswith("torchcsi.")
    if ours and "__reduce__" in vars(kind):
        return list(value.__reduce__())  # an open file counts as its path and its arguments
    if dataclasses.is_dataclass(value):
        return [kind, [getattr(value, field.name, None) for field in dataclasses.fields(value)]]
    holds_settings = isinstance(value, torch.nn.Module | SimpleNamespace | Namespace)
    if ours or holds_settings or _is_users_class(kind):
        return [kind, getattr(value, "__dict__", None)]
    return [kind]  # a logger, a stream or the like


def _without_unset(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that are not None or False, so that a new option keeps old digests valid."""
    return {name: x for name, x in sorted(keywords.items()) if x is not None and x is not False}


def _contents_if_data(text: str) -> str:
    """The digest of the file of data that `text` names, or else `text`."""
    try:
        is_data = Path(text).suffix in _DATA_SUFFIXES and Path(text).is_file()
    except (OSError, ValueError):  # no path could be spelt like this
        is_data = False
    return of_path(Path(text)) if is_data else text


def _is_users_class(kind: type) -> bool:
    if kind.__module__ == "__main__":
        return True  # in a notebook it has no file
    if kind.__module__ not in sys.modules:
        return True
    file = getattr(sys.modules[kind.__module__], "__file__", None)
    return file is not None and not _is_installed(file)


@cache
def _is_installed(file: str) -> bool:
    """Whether a source file belongs to Python, to an installed package or to torchcsi."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    folders.append(str(Path(__file__).parents[1]))
    return file.startswith("<frozen") or any(Path(file).is_relative_to(x) for x in folders)
