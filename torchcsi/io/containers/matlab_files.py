"""MATLAB v5, and HDF5 including MATLAB v7.3. MATLAB arrays keep MATLAB's axis order."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from torchcsi.checks import require, require_memory
from torchcsi.io.containers.variables import Index, Variable, in_memory, stacked_by_name

_DEEPEST = 8  # structs and cells within each other
_MOST_CELLS = 10**5
_COMPRESSED = 15  # the type of such an element in a v5 file
_PART_NAMES = {("real", "imag"), ("re", "im"), ("r", "i")}


def mat5_variables(path: Path) -> list[Variable]:
    """The variables of a v5 file, which can be read only whole. Fields are named struct/field."""
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    found = []
    for element in _elements(path):
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(io.BytesIO(element))
        for name, value in loaded.items():
            if not name.startswith("__") and not isinstance(value, MatlabOpaque):
                found += _walk(path, name, value, 0)
    return found


def deferred_mat5_matrix(path: Path) -> Variable | None:
    """The one real matrix of a v5 file, loaded only when it is read; None for other contents."""
    from scipy.io import whosmat

    contents = whosmat(path)
    if len(contents) != 1:
        return None
    name, shape, matlab_class = contents[0]
    if matlab_class not in ("single", "double"):
        return None

    @cache
    def loaded() -> Variable:
        return mat5_variables(path)[0]

    return Variable(path, name, shape, np.dtype(matlab_class), lambda index: loaded().fetch(index))


def _elements(path: Path) -> Iterator[bytes]:
    """Each variable as a file of its own, once the sizes that they declare are known to fit."""
    require_memory(f"loading {path}", path.stat().st_size)
    data = path.read_bytes()
    at = 128  # past the header
    total = 0
    order = "<" if data[126:128] == b"IM" else ">"
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        element = data[at : at + 8 + size]
        require(len(element) == 8 + size, f"{path} is truncated")
        if kind == _COMPRESSED:
            total += struct.unpack(f"{order}II", zlib.decompressobj().decompress(element[8:], 8))[1]
        require_memory(f"loading {path}", total)
        yield data[:128] + element
        at += 8 + size


def _walk(path: Path, name: str, value: Any, depth: int) -> list[Variable]:
    if type(value) is not np.ndarray or depth > _DEEPEST:
        return [Variable(path, name, np.shape(value), np.dtype(object), np.empty(0).__getitem__)]
    if value.dtype.names:
        fields = value.dtype.names
        return [x for key in fields for x in _walk(path, f"{name}/{key}", value[key], depth + 1)]
    if value.dtype.kind == "O":
        return stacked_by_name(path, (_walk(path, name, x, depth + 1) for x in value.ravel("F")))
    return [in_memory(path, name, value)]


def hdf5_variables(path: Path, matlab: bool) -> list[Variable]:
    """The data sets of an HDF5 file. Links to other files are not followed."""
    import h5py

    def walk(name: str, item: Any, depth: int) -> list[Variable]:
        if isinstance(item, h5py.Group) and depth <= _DEEPEST:
            keys = [x for x in item if isinstance(item.get(x, getlink=True), h5py.HardLink)]
            parts = (
                walk(f"{name}/{x}".lstrip("/"), item[x], depth + 1) for x in keys if x[0] != "#"
            )
            return [found for part in parts for found in part]
        if (
            not isinstance(item, h5py.Dataset)
            or item.is_virtual
            or item.external
            or item.shape is None
        ):
            return []
        if matlab and h5py.check_ref_dtype(item.dtype) and depth <= _DEEPEST:
            require(item.size <= _MOST_CELLS, f"{name!r} in {path} has over {_MOST_CELLS} cells")
            cells = (walk(name, item.file[x], depth + 1) for x in np.ravel(item[()]) if x)
            return stacked_by_name(path, cells)
        return [replace(_data_set(path, item.name, item, matlab), name=name)]

    with h5py.File(path, "r") as file:
        return walk("", file, 0)


def _data_set(path: Path, name: str, item: Any, matlab: bool) -> Variable:
    import h5py

    parts = item.dtype.names if item.dtype.names in _PART_NAMES else None
    dtype = np.result_type(item.dtype[0], np.complex64) if parts else item.dtype
    if item.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in item.attrs:
        dtype = np.dtype(object)
    order = -1 if matlab else 1

    def fetch(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name][index[::order]])
        if parts:
            values = (values[parts[0]] + 1j * values[parts[1]]).astype(dtype)
        return values.T if matlab else values

    return Variable(path, name, item.shape[::order], dtype, fetch)
