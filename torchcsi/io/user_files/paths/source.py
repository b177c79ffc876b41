"""What every reader of paths gives."""

import re
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from torchcsi.checks import require
from torchcsi.io.containers.variables import Variable


@dataclass(frozen=True)
class PathPiece:
    """The paths of some channels. An absent path has a gain of zero.

    Attributes:
        gains: [channel, slot, port, path], complex.
        delays: [channel, slot or 1, port or 1, path], in seconds.
    """

    gains: Tensor
    delays: Tensor


class PathSource(Protocol):
    """Paths to be read in pieces.

    Attributes:
        shape: (channels, slots, ports).
        user_antennas: so many consecutive channels are one UE's, if the file says so; else one.
        notes: what was assumed.
    """

    shape: tuple[int, int, int]
    user_antennas: int
    notes: list[str]

    def read(self, start: int, stop: int, num_slots: int) -> PathPiece: ...


def delays_in_seconds(variable: Variable) -> tuple[np.ndarray, list[str]]:
    """The delays, and a note if they were in another unit."""
    require(variable.dtype.kind != "c", f"{variable} must hold real delays")
    delays = variable.read(finite=False).astype(np.float64)
    # A name such as delay_us, or delay_us/3 in a cell array, gives the unit. "taus" is a plural.
    name = variable.name.lower().replace("taus", "tau")
    if re.search("us(/[0-9]+)?$", name):
        return delays * 1e-6, ["The delays were read as microseconds"]
    if np.nanmax(abs(delays), initial=0) > 1:  # no path takes a whole second
        return delays * 1e-9, ["The delays were read as nanoseconds"]
    return delays, []


def gnb_receives(link: str | None, receivers: int, transmitters: int) -> tuple[bool, list[str]]:
    """Whether the gNB's ports are the receive antennas, and a note if that was a guess."""
    if link is not None or receivers <= transmitters:
        return link == "uplink", []
    if transmitters == 1:
        note = (
            f"Read as an uplink: the {receivers} receive ports are the array (or --link downlink)"
        )
        return True, [note]
    note = (
        f"The array has {transmitters} ports; if it is the {receivers} that receive, "
        "pass --link uplink"
    )
    return False, [note]
