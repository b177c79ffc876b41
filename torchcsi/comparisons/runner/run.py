"""Runs a plan: shares blocks among the workers, saves them, and adds more where they help."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from tqdm import tqdm

from torchcsi.comparisons.runner.plan import Plan
from torchcsi.comparisons.runner.pool import local_pool
from torchcsi.comparisons.runner.progress import Finished
from torchcsi.comparisons.runner.trials import Draw, Trials
from torchcsi.comparisons.runner.workers import Workers
from torchcsi.metrics.summary import Samples


class Work(NamedTuple):
    """A block, and for each method the numbers of its points, which differ only in their SNR."""

    block: int
    points: dict[str, list[int]]


class Runner:
    """Does the work. It keeps the latest block's channels, which the other points need too."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        self.plan, self._draw = plan, lru_cache(maxsize=1)(partial(Draw.of, plan, device=device))

    @torch.no_grad()
    def __call__(self, work: Work) -> Finished:
        plan, done = self.plan, defaultdict[tuple[int, int], dict[str, Samples]](dict)
        speed = plan.points[min(work.points.values())[0]].speed
        trials = Trials(plan, self._draw(work.block, speed))
        for method in plan.methods:
            if numbers := work.points.get(method.name):
                found = method.measure(trials, [plan.points[number] for number in numbers])
                for number, samples in zip(numbers, found, strict=True):
                    done[number, work.block][method.name] = samples
        return dict(done)


def run_plan(
    plan: Plan,
    workers: Workers,
    processes: int = 1,
    finished: Finished | None = None,
    save: Callable[[Finished], None] | None = None,
) -> list[dict[str, Samples]]:
    """Each point's samples by method. Work in `finished` is not done again; new work is saved."""
    finished = dict(finished or {})
    blocks = [{x.name: plan.blocks.first for x in plan.methods_at(point)} for point in plan.points]
    processes = min(processes, len(_missing(plan, blocks, finished)))
    bar = tqdm(unit="block", total=0, delay=2, disable=workers.rank > 0 or None)
    with bar, _computer(plan, workers, processes) as compute:
        while True:
            work = _missing(plan, blocks, finished)
            bar.total = bar.n + len(work)
            for done in compute(work):
                for unit, samples in done.items():
                    finished[unit] = {**finished.get(unit, {}), **samples}
                if save is not None:
                    save({unit: finished[unit] for unit in done})
                bar.update()
            found = [_joined(finished, point, counts) for point, counts in enumerate(blocks)]
            more = list(map(plan.blocks_needed, found, blocks))
            if more == blocks:
                return found
            blocks = more


def _computer(
    plan: Plan, workers: Workers, processes: int
) -> AbstractContextManager[Callable[[list[Work]], Iterator[Finished]]]:
    if workers.size == 1 and processes > 1 and workers.device.type == "cpu":
        return local_pool(partial(Runner, plan, workers.device), processes)
    runner = Runner(plan, workers.device)

    def own_part(parts: list[Work]) -> Finished:
        return runner(parts[workers.rank]) if workers.rank < len(parts) else {}

    def compute(work: list[Work]) -> Iterator[Finished]:
        for start in range(0, len(work), workers.size):
            yield from workers.gather(partial(own_part, work[start : start + workers.size]))

    return nullcontext(compute)


def _missing(plan: Plan, blocks: list[dict[str, int]], finished: Finished) -> list[Work]:
    """Block by block, so that its channels are drawn once, and within one the most work first."""
    work: dict[tuple[object, ...], Work] = {}
    for number, (point, counts) in enumerate(zip(plan.points, blocks, strict=True)):
        for name, count in counts.items():
            for block in range(count):
                if name not in finished.get((number, block), {}):
                    part = work.setdefault((block, point._replace(snr=0)), Work(block, {}))
                    part.points.setdefault(name, []).append(number)
    return sorted(work.values(), key=lambda x: (x.block, -sum(map(len, x.points.values()))))


def _joined(finished: Finished, point: int, counts: dict[str, int]) -> dict[str, Samples]:
    joined: dict[str, Samples] = {name: defaultdict(list) for name in counts}
    for name, count in counts.items():
        for block in range(count):
            for key, values in finished[point, block][name].items():
                joined[name][key] += values
    return {name: dict(samples) for name, samples in joined.items()}
