"""A file of channels to a file of reports, and that to a file of directions."""

from pathlib import Path

import numpy as np
import torch

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require, require_memory
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.io.atomic import atomic_write
from torchcsi.io.formats.reports_file import FORMAT_VERSION, read_reports, write_reports
from torchcsi.io.meaning.channel_file import ChannelFile

_USERS = 16  # coded at once; more leave the cache
_PIECE_ENTRIES = 2**25  # of the channel read at once: 256 MiB


def encode_file(
    file: ChannelFile,
    out: Path,
    codec: str,
    array: AntennaArray,
    subbands: int,
    bits: int,
    ahead: int,
    refresh: int | None,
) -> None:
    """Write a report for every slot of every channel."""
    _require_apart(file.path, out)
    count, slots, ports, size = file.shape
    step, parts = max(1, min(_USERS, _PIECE_ENTRIES // (slots * ports * size))), []
    for start in range(0, count, step):
        encoder = Encoder(codec, array, subbands, bits, ahead=ahead, refresh=refresh)
        require_memory("the reports", count * slots * encoder.bits)
        parts.append(torch.stack([*map(encoder.step, file.read(start, start + step).unbind(1))], 1))
    settings = {"codec": codec, "array": str(array), "subbands": subbands, "bits": bits}
    reports = torch.cat(parts).numpy()
    write_reports(out, reports, {**settings, "ahead": ahead, "refresh": refresh})
    print(f"Wrote bits {list(reports.shape)} to {out}")


def decode_file(path: Path, out: Path) -> None:
    """Write `direction` [batch, slot, subband, port], and the `ahead` that it is meant for."""
    _require_apart(path, out)
    bits, settings = read_reports(path)
    ahead, parts = settings.pop("ahead"), []
    for users in torch.from_numpy(bits).split(_USERS):
        decoder = Decoder(**settings)
        require_memory(
            "the directions", 8 * bits[..., 0].size * decoder.subbands * decoder.array.num_ports
        )
        parts.append(torch.stack([*map(decoder.step, users.unbind(1))], 1))
    direction = torch.cat(parts).numpy()
    with atomic_write(out) as file:
        np.savez(file, direction=direction, ahead=ahead, format_version=FORMAT_VERSION)
    print(f"Wrote direction {list(direction.shape)} to {out}")


def _require_apart(path: Path, out: Path) -> None:
    require(out.suffix.lower() == ".npz", f"--out must end in .npz: {out}")
    require(out.resolve() != path.resolve(), f"--out would overwrite the input {out}")
