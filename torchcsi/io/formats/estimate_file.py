"""The output of `torchcsi recover`, written as the estimates arrive."""

import math
import shutil
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from torchcsi.atomic import atomic_write
from torchcsi.checks import require, require_memory

FORMAT_VERSION = 1

Piece = dict[str, np.ndarray]


def write_estimates(
    path: Path, pieces: Iterable[Piece], leading: list[int], last: tuple[int, int], dtype: np.dtype
) -> None:
    """Write an .npz or a MATLAB v5 file atomically.

    Args:
        pieces: consecutive runs of channel slots: "h" [n, *last], and other arrays [n].
        leading: the shape that all the slots together get.
    """
    suffix, shape = path.suffix.lower(), (*leading, *last)
    require(suffix in (".npz", ".mat"), f"--out must end in .npz or .mat: {path}")
    size = math.prod(shape) * dtype.itemsize
    if suffix == ".mat":
        require_memory("h in a .mat file (.npz has no limit)", size)
    columns: dict[str, list[np.ndarray]] = defaultdict(list)

    def channels() -> Iterator[np.ndarray]:
        for piece in pieces:
            yield np.ascontiguousarray(piece.pop("h"), dtype)
            for name, values in piece.items():
                columns[name].append(values)

    def others() -> Piece:
        joined = {name: np.concatenate(parts).reshape(leading) for name, parts in columns.items()}
        return {**joined, "format_version": np.array(FORMAT_VERSION)}

    with atomic_write(path) as file:
        free = shutil.disk_usage(path.parent).free
        require(size < free, f"{path} would take {size / 2**30:.1f} GiB, more than the disk has")
        if suffix == ".mat":
            _write_mat(file, np.concatenate(list(channels())).reshape(shape), others())
            return
        with zipfile.ZipFile(file, "w") as archive:
            with archive.open("h.npy", "w", force_zip64=True) as member:
                header = {
                    "descr": npy.dtype_to_descr(dtype),
                    "fortran_order": False,
                    "shape": shape,
                }
                npy.write_array_header_1_0(member, header)
                for values in channels():
                    member.write(values.data)
            for name, values in others().items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, values, allow_pickle=False)


def _write_mat(file: BinaryIO, h: np.ndarray, others: Piece) -> None:
    from scipy.io import savemat

    # MATLAB would turn an array of strings into an array of single characters.
    cells = {name: x.astype(object) if x.dtype.kind == "U" else x for name, x in others.items()}
    savemat(file, {"h": h, **cells})
