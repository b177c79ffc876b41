"""Runs a study: shares blocks among the workers, saves them, and adds more where they help."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from tqdm import tqdm

from torchcsi.sweeps.pool import local_pool
from torchcsi.sweeps.study import Finished, Samples, Study, Work
from torchcsi.sweeps.workers import Workers


def run_study(
    study: Study,
    workers: Workers,
    processes: int,
    finished: Finished,
    save: Callable[[Finished], None],
) -> list[dict[str, Samples]]:
    """Each point's samples by method. Work in `finished` is not done again; new work is saved."""
    blocks = study.first_blocks()
    processes = min(processes, len(_missing(blocks, finished)))
    bar = tqdm(unit="block", total=0, delay=2, disable=workers.rank > 0 or None)
    with bar, _computer(study, workers, processes) as compute:
        while True:
            work = _missing(blocks, finished)
            bar.total = bar.n + len(work)
            for done in compute(work):
                for unit, samples in done.items():
                    finished[unit] = {**finished.get(unit, {}), **samples}
                save({unit: finished[unit] for unit in done})
                bar.update(len(done))
            found = [_joined(finished, point, counts) for point, counts in enumerate(blocks)]
            more = [
                {name: study.blocks_needed(name, x[name], count) for name, count in counts.items()}
                for x, counts in zip(found, blocks, strict=True)
            ]
            if more == blocks:
                return found
            blocks = more


def _computer(
    study: Study, workers: Workers, processes: int
) -> AbstractContextManager[Callable[[list[Work]], Iterator[Finished]]]:
    if workers.size == 1 and processes > 1 and workers.device.type == "cpu":
        return local_pool(study, processes)
    runner = study.runner(workers.device)

    def compute(work: list[Work]) -> Iterator[Finished]:
        for start in range(0, len(work), workers.size):
            yield from workers.gather(partial(runner, work[start + workers.rank :][:1]))

    return nullcontext(compute)


def _missing(blocks: list[dict[str, int]], finished: Finished) -> list[Work]:
    """Block by block, so that its channels are drawn once; later points take longer, so first."""
    work = []
    for point, counts in enumerate(blocks):
        for block in range(max(counts.values())):
            done = finished.get((point, block), {})
            if names := tuple(x for x, count in counts.items() if block < count and x not in done):
                work.append(((point, block), names))
    return sorted(work, key=lambda item: (item[0][1], -item[0][0]))


def _joined(finished: Finished, point: int, counts: dict[str, int]) -> dict[str, Samples]:
    joined: dict[str, Samples] = {name: defaultdict(list) for name in counts}
    for name, count in counts.items():
        for block in range(count):
            for key, values in finished[point, block][name].items():
                joined[name][key] += values
    return {name: dict(samples) for name, samples in joined.items()}
