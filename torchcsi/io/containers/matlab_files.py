"""MATLAB v5, and HDF5 including MATLAB v7.3. MATLAB arrays keep MATLAB's axis order."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchcsi.checks import require_memory
from torchcsi.io.containers.variables import Index, Variable

_NOT_NUMBERS = {"cell", "struct", "object", "sparse", "function", "opaque", "char", "unknown"}
_PART_NAMES = {("real", "imag"), ("re", "im"), ("r", "i")}


def mat5_variables(path: Path) -> list[Variable]:
    """The variables of a v5 file. The format can be read only whole."""
    from scipy.io import loadmat, whosmat

    listed = whosmat(path, appendmat=False)
    numeric = {name: shape for name, shape, kind in listed if kind not in _NOT_NUMBERS}
    require_memory(f"loading {path}", 8 * sum(map(math.prod, numeric.values())))
    arrays = loadmat(path, appendmat=False, variable_names=list(numeric))
    return [
        Variable(path, name, arrays[name].shape, arrays[name].dtype, arrays[name].__getitem__)
        if name in numeric
        else Variable(path, name, shape, np.dtype(object), np.empty(0).__getitem__)
        for name, shape, _ in listed
    ]


def hdf5_variables(path: Path, matlab: bool) -> list[Variable]:
    """The data sets of an HDF5 file. Links to other files are not followed."""
    import h5py

    found = []

    def visit(name: str, item: Any) -> None:
        stored = isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
        if stored and item.shape is not None and not name.startswith("#"):
            found.append(_data_set(path, name, item, matlab))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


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
