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
    """Each point's samples by method. Work in `finished` is not done again; new work is saved."""
    finished = dict(finished or {})
    blocks = comparison.first_blocks()
    processes = min(processes, len(_missing_tasks(comparison, blocks, finished)))
    # With None, tqdm shows the bar only on a terminal.
    bar = tqdm(unit="task", total=0, delay=2, disable=True if workers.rank > 0 else None)
    with bar, _computer(comparison, workers, processes) as compute:
        while True:
            tasks = _missing_tasks(comparison, blocks, finished)
            bar.total = bar.n + len(tasks)
            for done in compute(tasks):
                for unit, by_method in done.items():
                    finished[unit] = finished.get(unit, {}) | by_method
                if save is not None:
                    save({unit: finished[unit] for unit in done})
                bar.update()
            samples = [_joined(finished, point, counts) for point, counts in enumerate(blocks)]
            needed = list(map(comparison.blocks_needed, samples, blocks))
            if needed == blocks:
                return samples
            blocks = needed


def _computer(
    comparison: Comparison, workers: Workers, processes: int
) -> AbstractContextManager[Compute]:
    """Local processes if this is the job's only worker, and otherwise the workers in turn."""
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
    comparison: Comparison, blocks: list[dict[str, int]], finished: Finished
) -> list[Task]:
    """Block by block, so that each is drawn once. Within a block the largest task comes first."""
    tasks: dict[Hashable, Task] = {}
    for point, counts in enumerate(blocks):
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
