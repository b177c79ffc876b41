"""Tells a file's format from its first bytes, whatever its name ends in."""

import zipfile
from pathlib import Path

from torchcsi.checks import InputError, require
from torchcsi.io.containers.matlab_files import hdf5_variables, mat5_variables
from torchcsi.io.containers.numpy_files import npy_variables, npz_variables
from torchcsi.io.containers.text_files import is_text, text_variables
from torchcsi.io.containers.torch_files import torch_variables
from torchcsi.io.containers.variables import Variable


def is_matlab(path: Path) -> bool:
    """Whether the file is MATLAB's, v5 or v7.3."""
    return _head(path).startswith(b"MATLAB")


def file_variables(path: Path) -> list[Variable]:
    """The arrays of one file."""
    import h5py

    head = _head(path)
    require(head, f"{path} is empty")
    if head.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if head.startswith(b"PK") and not is_text(head):
        return _archive_variables(path)
    if h5py.is_hdf5(path):
        return hdf5_variables(path, matlab=is_matlab(path))
    if is_matlab(path):
        return mat5_variables(path)
    if head.startswith(b"\x80"):
        return torch_variables(path)
    if is_text(head):
        return text_variables(path)
    raise InputError(f"{path} is not an .npy, .npz, .mat (v5 or v7.3), HDF5, torch or text file")


def _archive_variables(path: Path) -> list[Variable]:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("/data.pkl") for name in names):
        return torch_variables(path)
    require(
        "xl/workbook.xml" not in names and "content.xml" not in names,
        f"{path} is a spreadsheet's workbook, which is not read; save the sheet as CSV",
    )
    return npz_variables(path)


def _head(path: Path) -> bytes:
    require(path.is_file(), f"{path} is not a file")
    with path.open("rb") as file:
        return file.read(520)
