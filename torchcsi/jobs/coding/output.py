"""What the coding jobs share: checking the output's name, progress, and the file of precoders."""

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from torchcsi.atomic import atomic_write
from torchcsi.checks import require

PRECODERS_VERSION = 2  # the format of the file that `decode` writes
UES_AT_ONCE = 16  # more would not fit the processor's cache


def require_output(out: Path, source: Path | None) -> None:
    """Refuse an output that is no .npz file, or that would replace the input `source`."""
    require(
        source is None or out.resolve() != source.resolve(),
        f"--out would overwrite the input {out}",
    )
    require(out.suffix.lower() == ".npz", f"--out must end in .npz: {out}")


def progress_bar(reports: int) -> tqdm:
    """A bar that shows only on a terminal, and only if the job takes a while."""
    return tqdm(total=reports, unit="report", delay=2, disable=None)


def write_precoders(out: Path, arrays: dict[str, Tensor], **labels: Any) -> None:
    """Write the decoded `arrays`, and `labels` such as the order of the ports."""
    values: dict[str, Any] = {name: array.numpy() for name, array in arrays.items()} | labels
    with atomic_write(out) as file:
        np.savez(file, **values, format_version=PRECODERS_VERSION)
    announce(out, arrays)


def announce(out: Path, arrays: dict[str, Tensor]) -> None:
    """Print the names and shapes of what was written."""
    shapes = ", ".join(f"{name} {list(array.shape)}" for name, array in arrays.items())
    print(f"Wrote {shapes} to {out}")
