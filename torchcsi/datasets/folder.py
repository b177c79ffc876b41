"""A data set on disk: dataset.json, and for each split a folder with one .npy file per array.

Every array has the UEs on its first axis, so any tool can map a file and read a part of it.
"""

import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np
from torch import Tensor
from tqdm import tqdm

from torchcsi.atomic import write_text
from torchcsi.checks import require
from torchcsi.datasets.options import SPLITS
from torchcsi.datasets.splits import Splits
from torchcsi.io.containers.variables import readable
from torchcsi.io.formats.records import Record, plain, versions
from torchcsi.locks import exclusive_use

FORMAT_VERSION = 1
HEADER = "dataset.json"

_HEADER_KEYS = (
    "channel",
    "store",
    "array",
    "subbands",
    "layers",
    "slots",
    "seed",
    "ues",
    "arrays",
    "options",
)


def write_dataset(folder: Path, channel: str, splits: Splits, store: str) -> None:
    """Write into a scratch folder, and move that in only when it is whole."""
    is_dataset = _holds_a_dataset(folder)
    for name in (*SPLITS, HEADER):
        require(
            is_dataset or not (folder / name).exists(),
            f"{folder / name} exists and is no part of a data set; pass another --out",
        )
    with exclusive_use(folder, "dataset"), tempfile.TemporaryDirectory(dir=folder) as name:
        scratch = Path(name)
        with tqdm(total=sum(splits.sizes), unit="UE", delay=2, disable=None) as bar:
            for split, size in enumerate(splits.sizes):
                arrays = _write_split(
                    scratch / SPLITS[split], splits.pieces(split, store), size, bar
                )
        header = {
            "format_version": FORMAT_VERSION,
            "channel": channel,
            "description": splits.scenario.description,
            "notes": splits.scenario.notes,
            "store": store,
            "array": str(splits.scenario.array),
            "subbands": splits.subbands,
            "layers": splits.layers,
            "slots": splits.slots,
            "seed": splits.seed,
            "ues": dict(zip(SPLITS, splits.sizes, strict=True)),
            "arrays": arrays,
            "options": {**vars(splits.band), **vars(splits.model)},
            "versions": versions(),
        }
        # Without its header a half-replaced folder is no data set, so nothing reads a mixture.
        (folder / HEADER).unlink(missing_ok=True)
        for name in SPLITS:
            if (folder / name).exists():
                (folder / name).rename(scratch / f"old {name}")
            (scratch / name).rename(folder / name)
        write_text(folder / HEADER, json.dumps(plain(header), indent=1) + "\n")


def _holds_a_dataset(folder: Path) -> bool:
    """Whether torchcsi wrote the folder's header. Other tools name theirs dataset.json too."""
    try:
        header = json.loads((folder / HEADER).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError):
        return False
    return isinstance(header, dict) and {"format_version", "store", "ues"} <= header.keys()


def _write_split(
    folder: Path, pieces: Iterator[dict[str, Tensor]], num_ues: int, bar: tqdm
) -> list[str]:
    """Append each piece to the arrays' files, and return their names."""
    folder.mkdir()
    files: dict[str, BinaryIO] = {}
    with ExitStack() as open_files:
        for piece in pieces:
            for name, tensor in piece.items():
                values = tensor.numpy(force=True)
                if name not in files:
                    files[name] = open_files.enter_context((folder / f"{name}.npy").open("wb"))
                    _write_npy_header(files[name], values, num_ues)
                files[name].write(values.tobytes())
            bar.update(len(piece["ue"]))
    return list(files)


def _write_npy_header(file: BinaryIO, first_piece: np.ndarray, num_ues: int) -> None:
    header = {
        "descr": np.lib.format.dtype_to_descr(first_piece.dtype),
        "fortran_order": False,
        "shape": (num_ues, *first_piece.shape[1:]),
    }
    np.lib.format.write_array_header_1_0(file, header)


def read_header(folder: Path) -> Record:
    path = folder / HEADER
    require(path.is_file(), f"{folder} has no {HEADER}; `torchcsi dataset` writes a data set")
    with readable(path):
        header = json.loads(path.read_text(encoding="utf-8-sig"))
    require(isinstance(header, dict), f"{path} does not describe a data set")
    require(
        header.get("format_version") == FORMAT_VERSION,
        f"{path} has format {header.get('format_version')}; this torchcsi reads {FORMAT_VERSION}",
    )
    missing = [key for key in _HEADER_KEYS if key not in header]
    require(not missing, f"{path} is damaged: it lacks {', '.join(missing)}")
    return header


def map_split(folder: Path, header: Record, split: str) -> dict[str, np.ndarray]:
    """The split's arrays, mapped into memory, so that only the UEs that are used are read."""
    arrays = {}
    for name in header["arrays"]:
        path = folder / split / f"{Path(name).name}.npy"
        require(path.is_file(), f"{path} is missing; write the data set again")
        with readable(path):
            arrays[name] = np.load(path, mmap_mode="r", allow_pickle=False)
        require(
            arrays[name].shape[:1] == (header["ues"][split],),
            f"{path} does not have the {header['ues'][split]} UEs that {HEADER} lists",
        )
    return arrays
