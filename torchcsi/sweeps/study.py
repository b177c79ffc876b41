"""What the machinery of blocks, workers and resuming needs to know of a sweep."""

from collections.abc import Callable
from typing import Protocol

import torch

Samples = dict[str, list[float]]
"""One method's values by name, one for each trial or group of users."""

Unit = tuple[int, int]
"""A point's number and a block's number."""

Finished = dict[Unit, dict[str, Samples]]

Work = tuple[Unit, tuple[str, ...]]
"""A unit, and the methods to run on it."""


class Study(Protocol):
    """It must pickle, to be shared among processes."""

    def first_blocks(self) -> list[dict[str, int]]:
        """For each point, the blocks that each of its methods starts with."""

    def blocks_needed(self, method: str, samples: Samples, blocks: int) -> int:
        """How many it should have, given its `samples` from so many `blocks`."""

    def runner(self, device: torch.device) -> Callable[[list[Work]], Finished]:
        """What does the work; its results must not depend on the process."""
