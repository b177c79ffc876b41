"""Writes named arrays in each format that torchcsi reads, with the formats' own libraries."""

import h5py
import numpy as np
import scipy.io
import torch


def _hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def _mat73(path, arrays):
    """As MATLAB writes it: a text header, reversed axes, doubles, and compound complex numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            if values.dtype.kind == "c":
                part = values.real.dtype
                values = np.ascontiguousarray(values).view([("real", part), ("imag", part)])
            file[name] = values.astype(float) if values.dtype.kind == "i" else values
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(128))


WRITERS = {
    "npz": lambda path, arrays: np.savez(path, **arrays),
    "compressed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "mat": lambda path, arrays: scipy.io.savemat(path, arrays),
    "columns.mat": lambda path, arrays: scipy.io.savemat(path, arrays, oned_as="column"),
    "v73.mat": _mat73,
    "h5": _hdf5,
    "pt": lambda path, arrays: torch.save({k: torch.tensor(x) for k, x in arrays.items()}, path),
}


def write(folder, suffix="npz", **arrays):
    path = folder / f"data.{suffix}"
    WRITERS[suffix](path, arrays)
    return path
