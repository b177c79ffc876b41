"""What the runner needs to know of a comparison. There is no physics in it.

A comparison measures named methods at numbered points, such as SNRs. Its trials come in numbered
blocks of trials, such as the drops of a network. A block's random draws depend only on the seed and
on its number. So any process can do any block, and a saved block need never be done again.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import torch

from torchcsi.io.formats.records import Record
from torchcsi.metrics.summary import Samples

Finished = dict[tuple[int, int], dict[str, Samples]]
"""Each method's samples, by the number of the point and the number of the block."""


class Comparison(ABC):
    """Subclass it, and hand it to `compare`. It must pickle, since each process gets a copy.

    Attributes:
        command: names the files of its results and of its saved work.
    """

    command: str

    @abstractmethod
    def first_blocks(self) -> list[dict[str, int]]:
        """For each point, the methods that run there and the number of blocks each starts with."""

    @abstractmethod
    def draw(self, block: int, point: int, device: torch.device) -> Any:
        """What all methods meet in this block of trials. Each process keeps its latest draw."""

    @abstractmethod
    def measure(self, drawn: Any, method: str, points: list[int]) -> list[Samples]:
        """The method's samples at each of the `points`. Those of all blocks are concatenated."""

    @abstractmethod
    def record(self, samples: list[dict[str, Samples]]) -> Record:
        """The results, from each point's samples by method. See `io/formats/results_file.py`."""

    def draw_key(self, point: int) -> Hashable:
        """Points with equal keys have the same draw."""
        return point

    def task_key(self, point: int, method: str) -> Hashable:
        """Within a block, work with equal keys is one task, which one process does in one go."""
        return point, method

    def start_task(self, drawn: Any) -> Any:
        """Wrap a draw for one task. `measure` gets the wrapper, where methods can share work."""
        return drawn

    def blocks_needed(self, samples: dict[str, Samples], blocks: dict[str, int]) -> dict[str, int]:
        """How many blocks each method should have at a point; the run ends when none grows.

        Args:
            samples: each method's samples at the point so far.
            blocks: the number of blocks from which each method has them.
        """
        return blocks

    def suitable_processes(self) -> int:
        """How many processes should share the work on a CPU, if the user does not say."""
        return min(torch.get_num_threads(), 4)  # each holds about 0.7 GB

    def identity(self) -> Record:
        """What saved work must agree with, besides the settings."""
        return {}

    def user_code(self) -> dict[str, Any]:
        """For each method that a user supplied, the object or its name as "file.py:name"."""
        return {}

    def resuming(self, format_version: int, settings: Record) -> "Comparison":
        """The comparison to run when saved work is resumed.

        An older release may have drawn its blocks differently, and the rest must be drawn alike.
        `format_version` and `settings` are those with which the saved work began.
        """
        return self

    def saved_samples(
        self, point: int, samples: dict[str, Samples], format_version: int
    ) -> dict[str, Samples]:
        """A saved block's samples, less the methods whose results have changed since its format.

        The methods that are left out run again.
        """
        return samples
