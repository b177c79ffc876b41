"""Sionna's gains `a` and delays `tau`, from its link-level models or its ray tracer."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.multipath import multipath_response, sionna_paths
from torchcsi.checks import require, require_range
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.variables import Variable
from torchcsi.io.user_files.path_lists import Paths


def _with_batch(variable: Variable) -> Variable:
    return replace(
        variable, shape=(1, *variable.shape), fetch=lambda x: variable.fetch(x[1:])[None]
    )


def _reordered(variable: Variable, order: tuple[int, ...]) -> Variable:
    """`order` swaps axes in pairs, so it is its own inverse."""
    return replace(
        variable,
        shape=tuple(variable.shape[i] for i in order),
        fetch=lambda index: variable.fetch(tuple(index[i] for i in order)).transpose(order),
    )


class PathsFile:
    """With `link` None, a file whose only array is at the receiver counts as an uplink."""

    holds, nulls, stored_taps = "subcarriers", None, None
    report_notes: Sequence[str] = ()

    def __init__(
        self, file: ArrayFile, paths: Paths, num_subcarriers: int, spacing: float, link: str | None
    ) -> None:
        self.a, self.tau, self.notes = paths
        self.spacing = spacing
        if len(self.a.shape) == 6:
            self.a, self.tau = _with_batch(self.a), _with_batch(self.tau)
        a, tau = self.a.shape, self.tau.shape
        require(
            len(a) == 7 and tau in ((*a[:2], a[3], a[5]), a[:6]) and self.tau.dtype.kind != "c",
            f"{file.path} holds {file.contents}, but Sionna's a is [batch, rx, rx antennas, tx, "
            "tx antennas, paths, slots] and its tau [batch, rx, tx, paths], with or without batch",
        )
        require_range("subcarrier_spacing", spacing, 1e-9)
        if link is None and a[2] > a[4] == 1:
            link = "uplink"
            self.notes.append(
                f"Read as an uplink: the {a[2]} receive ports are the array (or --link downlink)"
            )
        elif link is None and a[2] > a[4]:
            self.notes.append(
                f"The array has {a[4]} ports; if it is the {a[2]} that receive, pass --link uplink"
            )
        if link == "uplink":
            self.a = _reordered(self.a, (0, 3, 4, 1, 2, 5, 6))
            self.tau = _reordered(self.tau, (0, 2, 1, 3) if len(tau) == 4 else (0, 3, 4, 1, 2, 5))
            a = self.a.shape
        self.links = a[1] * a[2] * a[3]
        self.shape = (a[0] * self.links, a[6], a[4], num_subcarriers)

    def read(self, start: int, stop: int, slot: slice) -> Tensor:
        rows = slice(start // self.links, -(-stop // self.links))
        a = self.a.read((rows, *[slice(None)] * 5, slot))
        a = a.astype(np.result_type(a.dtype, np.complex64))
        tau = self.tau.read((rows,)).astype(np.float64)
        gains, delays = sionna_paths(torch.from_numpy(a), torch.from_numpy(tau))
        # Sionna marks an absent path by a zero gain, and a delay of -1 or 1 second.
        absent = (delays == -1) | (gains == 0).all(1)
        require(
            (absent | (delays.abs() * self.spacing < 1)).all(),
            f"{self.tau.name!r} in {self.a.path} has delays longer than one OFDM symbol; "
            "it must be in seconds",
        )
        wanted = slice(start % self.links, start % self.links + stop - start)
        return multipath_response(gains[wanted], delays[wanted], self.shape[3], self.spacing)
