"""A file of channels to a file of reports, and that to a file of directions."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchcsi.atomic import atomic_write
from torchcsi.channels.source import by_user
from torchcsi.checks import require, require_memory
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.io.formats.reports_file import FORMAT_VERSION, read_reports, write_reports
from torchcsi.io.user_files.channel_file import ChannelFile

_USERS = 16  # coded at once; more leave the cache
_PIECE_ENTRIES = 2**25  # of the channel read at once: 256 MiB


def encode_file(file: ChannelFile, antennas: int, out: Path, settings: dict[str, Any]) -> None:
    """Write a report for every slot of every user with so many `antennas`.

    `settings` are the arguments of `Encoder`.
    """
    _require_apart(file.path, out)
    count, slots, ports, size = file.shape
    require_memory("the reports", count // antennas * slots * Encoder(**settings).bits)
    step = antennas * max(1, min(_USERS, _PIECE_ENTRIES // (slots * antennas * ports * size)))
    with _progress(count // antennas * slots) as bar:
        parts = [
            _stream(Encoder(**settings).step, by_user(file.read(x, x + step), antennas), bar)
            for x in range(0, count, step)
        ]
    reports = torch.cat(parts).numpy()
    write_reports(out, reports, settings)
    print(f"Wrote bits {list(reports.shape)} to {out}")


def decode_file(path: Path, out: Path) -> None:
    """Write `direction` [batch, slot, subband, port], and the `ahead` that it is meant for."""
    _require_apart(path, out)
    bits, settings = read_reports(path)
    ahead, count = settings.pop("ahead"), bits[..., 0].size
    ports = Decoder(**settings).array.num_ports
    require_memory("the directions", 8 * count * settings["subbands"] * ports)
    with _progress(count) as bar:
        parts = [
            _stream(Decoder(**settings).step, users, bar)
            for users in torch.from_numpy(bits).split(_USERS)
        ]
    direction = torch.cat(parts).numpy()
    with atomic_write(out) as file:
        np.savez(file, direction=direction, ahead=ahead, format_version=FORMAT_VERSION)
    print(f"Wrote direction {list(direction.shape)} to {out}")


def _progress(reports: int) -> tqdm:
    return tqdm(total=reports, unit="report", delay=2, disable=None)


def _stream(step: Callable[[Tensor], Tensor], values: Tensor, bar: tqdm) -> Tensor:
    slots = []
    for slot in values.unbind(1):
        slots.append(step(slot))
        bar.update(len(slot))
    return torch.stack(slots, 1)


def _require_apart(path: Path, out: Path) -> None:
    require(out.suffix.lower() == ".npz", f"--out must end in .npz: {out}")
    require(out.resolve() != path.resolve(), f"--out would overwrite the input {out}")
