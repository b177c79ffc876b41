"""Runs a comparison: shares tasks among processes, saves them, and adds blocks where they help."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

from torchcsi.comparisons.runner.comparison import Comparison, Finished
from torchcsi.comparisons.runner.pool import local_pool
from torchcsi.comparisons.runner.workers import Workers
from torchcsi.metrics.summary import Samples


class Task(NamedTuple):
    """Work for one process: a block of trials, and the points at which each method runs on it."""

    block: int
    points: dict[str, list[int]]

    @property
    def size(self) -> int:
        """How many pairs of a method and a point it has."""
        return sum(len(points) for points in self.points.values())


Compute = Callable[[list[Task]], Iterator[Finished]]
"""Does tasks, and yields the samples of each as it ends."""


class TaskRunner:
    """Does tasks in one process. It keeps the latest draw, which the next task may need too."""

    def __init__(self, comparison: Comparison, device: torch.device) -> None:
        self._comparison = comparison
        self._device = device
        self._latest: dict[Hashable, Any] = {}

    @torch.no_grad()
    def __call__(self, task: Task) -> Finished:
        any_point = next(iter(task.points.values()))[0]
        drawn = self._comparison.start_task(self._draw(task.block, any_point))
        done: Finished = {}
        for method, points in task.points.items():
            measured = self._comparison.measure(drawn, method, points)
            for point, samples in zip(points, measured, strict=True):
                done.setdefault((point, task.block), {})[method] = samples
        return done

    def _draw(self, block: int, point: int) -> Any:
        key = (block, self._comparison.draw_key(point))
        if key not in self._latest:
            self._latest.clear()  # first, so that two draws are never in memory at once
            self._latest[key] = self._comparison.draw(block, point, self._device)
        return self._latest[key]


def run_plan(
    comparison: Comparison,
    workers: Workers,
    processes: int = 1,
    finished: Finished | None = None,
    save: Callable[[Finished], None] | None = None,
) -> list[dict[str, Samples]]:
    """Run the comparison, and return each point's samples by method.

    It works in rounds. Each round does the blocks of trials that are missing, and then asks the
    comparison whether any method needs more.

    Args:
        processes: how many to start on this host, if the job has no other `workers`.
        finished: saved work, which is not done again.
        save: is called after each task, with all the samples of the blocks that it added to.
    """
    finished = dict(finished or {})
    block_counts = comparison.first_blocks()
    processes = min(processes, len(_missing_tasks(comparison, block_counts, finished)))
    # Only rank 0 has a progress bar. With None, tqdm shows it only on a terminal.
    bar = tqdm(unit="task", total=0, delay=2, disable=True if workers.rank > 0 else None)
    with bar, _sharing_tasks(comparison, workers, processes) as compute:
        while True:
            tasks = _missing_tasks(comparison, block_counts, finished)
            bar.total = bar.n + len(tasks)
            for done in compute(tasks):
                for point_and_block, by_method in done.items():
                    finished[point_and_block] = finished.get(point_and_block, {}) | by_method
                if save is not None:
                    save({point_and_block: finished[point_and_block] for point_and_block in done})
                bar.update()
            samples = [
                _joined(finished, point, counts) for point, counts in enumerate(block_counts)
            ]
            needed = list(map(comparison.blocks_needed, samples, block_counts))
            if needed == block_counts:
                return samples
            block_counts = needed


def _sharing_tasks(
    comparison: Comparison, workers: Workers, processes: int
) -> AbstractContextManager[Compute]:
    """A function that does tasks.

    A job's only worker may share them among a pool of local processes. Several workers each take
    one task, exchange their samples, and go on to the next ones.
    """
    if workers.size == 1 and processes > 1 and workers.device.type == "cpu":
        return local_pool(partial(TaskRunner, comparison, workers.device), processes)
    runner = TaskRunner(comparison, workers.device)

    def do_own_task(one_each: list[Task]) -> Finished:
        return runner(one_each[workers.rank]) if workers.rank < len(one_each) else {}

    def compute(tasks: list[Task]) -> Iterator[Finished]:
        for start in range(0, len(tasks), workers.size):
            one_each = tasks[start : start + workers.size]
            yield from workers.gather(partial(do_own_task, one_each))[: len(one_each)]

    return nullcontext(compute)


def _missing_tasks(
    comparison: Comparison, block_counts: list[dict[str, int]], finished: Finished
) -> list[Task]:
    """The tasks that are left before each method has its `block_counts` at each point.

    They are sorted by block, so that a process draws each block once, and then by falling size.
    """
    tasks: dict[Hashable, Task] = {}
    for point, counts in enumerate(block_counts):
        for method, count in counts.items():
            for block in range(count):
                if method in finished.get((point, block), {}):
                    continue
                key = (block, comparison.draw_key(point), comparison.task_key(point, method))
                task = tasks.setdefault(key, Task(block, {}))
                task.points.setdefault(method, []).append(point)
    return sorted(tasks.values(), key=lambda task: (task.block, -task.size))


def _joined(finished: Finished, point: int, counts: dict[str, int]) -> dict[str, Samples]:
    """Each method's samples at the point, with those of its blocks one after the other."""
    joined = {}
    for method, count in counts.items():
        samples: Samples = defaultdict(list)
        for block in range(count):
            for key, values in finished[point, block][method].items():
                samples[key] += values
        joined[method] = dict(samples)
    return joined
