"""Sionna's gains `a` and delays `tau`, from its link-level models or its ray tracer."""

import math
import re
from dataclasses import replace

import numpy as np
import torch

from torchcsi.checks import require
from torchcsi.io.containers.variables import Index, Variable
from torchcsi.io.user_files.paths.links import PathLink
from torchcsi.io.user_files.paths.source import PathPiece, gnb_receives


def has_sionna_names(link: PathLink) -> bool:
    """Whether the link's arrays have Sionna's names."""
    if "gain" not in link.arrays:
        return False
    gain_words = re.split("[/_]", link.arrays["gain"].name)
    delay_words = re.split("[/_]", link.arrays["delay"].name)
    return "a" in gain_words and "tau" in delay_words


class SionnaPaths:
    """A `PathSource`. Channels run over the batch, the UEs, the gNBs and then a UE's antennas.

    Args:
        a: [batch, rx, rx antenna, tx, tx antenna, path, slot], with or without the batch.
        tau: [batch, rx, tx, path], or like `a` without the slot; in seconds.
        link: "downlink" or "uplink". If None, a file whose only array receives is an uplink.
    """

    def __init__(self, a: Variable, tau: Variable, link: str | None) -> None:
        described = f"{a.path} holds {a} and {tau}"
        if len(a.shape) == 6:
            a = _with_batch(a)
            tau = _with_batch(tau)
        require(
            len(a.shape) == 7
            and tau.shape in (a.shape[:6], tuple(a.shape[axis] for axis in (0, 1, 3, 5)))
            and tau.dtype.kind != "c",
            f"{described}, but Sionna's a is [batch, rx, rx antennas, tx, tx antennas, paths, "
            "slots] and its tau [batch, rx, tx, paths], with or without batch",
        )
        self._a = a
        self._tau = tau
        is_uplink, self.notes = gnb_receives(link, receivers=a.shape[2], transmitters=a.shape[4])
        # To [batch, UE, gNB, UE antenna, port, path].
        self._order = (0, 3, 1, 4, 2, 5) if is_uplink else (0, 1, 3, 2, 4, 5)
        batch, ues, gnbs, ue_antennas, ports, _ = (a.shape[axis] for axis in self._order)
        self._per_batch = ues * gnbs * ue_antennas
        self.shape = (batch * self._per_batch, a.shape[6], ports)
        self.user_antennas = 1

    def read(self, start: int, stop: int, num_slots: int) -> PathPiece:
        # Whole batch entries are read, and the wanted channels are cut out of them below.
        batch = slice(start // self._per_batch, math.ceil(stop / self._per_batch))
        a = self._a.read((batch, *[slice(None)] * 5, slice(num_slots)))
        a = a.astype(np.result_type(a.dtype, np.complex64))
        gains = torch.from_numpy(a).permute(*self._order, 6)
        delays = torch.from_numpy(self._tau.read((batch,)).astype(np.float64))
        if delays.ndim == 4:  # the antennas at both ends share the delays
            delays = delays[:, :, None, :, None]
        delays = delays.permute(self._order).expand(*gains.shape[:4], -1, -1)

        skipped = start % self._per_batch
        wanted = slice(skipped, skipped + stop - start)
        gains = gains.flatten(0, 3)[wanted].permute(0, 3, 1, 2)
        delays = delays.flatten(0, 3)[wanted, None]
        return PathPiece(gains * (delays != -1), delays)  # a delay of -1 marks an absent path


def _with_batch(variable: Variable) -> Variable:
    def fetch(index: Index) -> np.ndarray:
        return variable.fetch(index[1:])[None]

    return replace(variable, shape=(1, *variable.shape), fetch=fetch)
