"""What the benchmark times."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchcsi.channels.source import Channels


@dataclass(frozen=True)
class Case:
    """`run(n)` works on the first n of `count` channels, each of `slots` slots.

    Attributes:
        truth: if `run` returns estimates as `Channels`, what they are scored against.
        alone: runs the channel of that number alone, if that is to be timed too.
        long: whether one timed run is all it gets.
    """

    label: str
    run: Callable[[int], Any]
    count: int
    slots: int = 1
    truth: Channels | None = None
    alone: Callable[[int], Any] | None = None
    long: bool = False


@dataclass(frozen=True)
class Group:
    """Cases whose times are compared with the first one's, and their NMSE too if `paired`."""

    title: str
    cases: list[Case]
    paired: bool = True
    num_subcarriers: int = 2048
