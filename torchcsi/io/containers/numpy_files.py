""".npy and .npz, without pickle. Large uncompressed arrays are read in pieces."""

import math
import struct
import zipfile
from functools import cache
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchcsi.checks import require, require_memory
from torchcsi.io.containers.variables import Index, Variable

_CHECKED_BYTES = 2**26  # members up to this size are read whole, which verifies their checksum


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)


def _mapped(path: Path, name: str, start: int) -> Variable:
    with path.open("rb") as file:
        file.seek(start)
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    require(
        dtype.hasobject or offset + math.prod(shape) * dtype.itemsize <= path.stat().st_size,
        f"{path} is truncated: it is too short for an array of shape {list(shape)}",
    )

    def fetch(index: Index) -> np.ndarray:
        # Mapped anew each time, so that pages already read do not stay resident.
        return np.array(np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")[index])

    return Variable(path, name, shape, dtype, fetch)


def npy_variables(path: Path) -> list[Variable]:
    """The one array of an .npy file, named "array"."""
    return [_mapped(path, "array", 0)]


def npz_variables(path: Path) -> list[Variable]:
    """The arrays of an .npz file."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        return [_member(path, archive, member) for member in members]


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    name = member.filename.removesuffix(".npy")
    with archive.open(member) as file:
        shape, _, dtype = _header(file)
    size = math.prod(shape) * dtype.itemsize
    require(dtype.hasobject or size <= member.file_size, f"{name!r} in {path} is truncated")
    if member.compress_type == zipfile.ZIP_STORED and size > _CHECKED_BYTES:
        with path.open("rb") as raw:
            raw.seek(member.header_offset + 26)  # the lengths of the name and the extra field
            return _mapped(path, name, raw.tell() + 4 + sum(struct.unpack("<HH", raw.read(4))))

    @cache
    def whole() -> np.ndarray:
        require_memory(f"the compressed array {name!r} in {path}", size)
        with zipfile.ZipFile(path) as again, again.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    return Variable(path, name, shape, dtype, lambda index: whole()[index])
