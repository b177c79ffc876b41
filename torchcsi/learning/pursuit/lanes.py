"""The order in which training visits its episodes.

A report depends on the memory that the earlier ones left, so an episode is run slot by slot, with
one gradient step per slot. Several episodes are under way at once, each in a *lane*, and the steps
take the lanes in turn. That keeps successive gradients unlike each other.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchcsi.datasets.splits import TRAIN
from torchcsi.learning.pursuit.mix import STREAM, Episode, Mix
from torchcsi.tensors import seeded


class TrainingReport(NamedTuple):
    """One slot of an episode.

    Attributes:
        lane, episode: which episode it belongs to.
        layers: [B UEs, rank, S subbands, M ports].
    """

    lane: int
    episode: int
    array: str
    bits: int
    layers: Tensor


class Lanes:
    """Gives the report of any step of any of `processes`, and keeps the episodes under way.

    Args:
        slots: the length of each lane's episodes. Lanes of one slot train first reports only.
    """

    def __init__(
        self, mix: Mix, slots: Sequence[int], *, seed: int, users: int, processes: int
    ) -> None:
        self._mix = mix
        self._slots = slots
        self._seed = seed
        self._users = users
        self._processes = processes
        self._under_way: dict[int, tuple[int, Episode]] = {}

    def report(self, number: int) -> TrainingReport:
        """The batch with this `number`, which is step · processes + process."""
        step, process = divmod(number, self._processes)
        visit, lane = divmod(step, len(self._slots))
        slots = self._slots[lane]
        # The lanes start at different slots, so that their episodes do not end together. The 7 is
        # only a stride that scatters those starts.
        index, slot = divmod(visit + 7 * lane % slots, slots)
        if lane not in self._under_way or self._under_way[lane][0] != index:
            generator = seeded(self._seed, STREAM, TRAIN, process, lane, index)
            self._under_way[lane] = (index, self._mix.episode(self._users, slots, generator))
        episode = self._under_way[lane][1]
        return TrainingReport(
            lane=lane,
            episode=index,
            array=str(episode.array),
            bits=episode.bits,
            layers=episode.layers[:, slot, : episode.ranks[slot]],
        )
