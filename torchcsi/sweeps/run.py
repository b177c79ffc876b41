"""Runs a sweep: shares blocks among the workers, saves them, and adds more where asked."""

from collections import defaultdict
from collections.abc import Generator
from contextlib import closing
from functools import partial

from tqdm import tqdm

from torchcsi.checks import require
from torchcsi.sweeps.plan import Plan
from torchcsi.sweeps.pool import process_count, run_in_pool
from torchcsi.sweeps.progress import Progress
from torchcsi.reports.report import replot, report
from torchcsi.sweeps.summary import nmse_interval, rate_interval
from torchcsi.sweeps.trials import PERFECT, BlockRunner, Finished, Samples, Unit, draw_channels
from torchcsi.sweeps.workers import Workers, join_workers
from torchcsi.io.formats.records import Record, plain, versions
from torchcsi.settings import NmseSettings, SweepSettings
from torchcsi.tensors import energy


def run_sweep(settings: SweepSettings) -> None:
    """Run or resume the sweep; print its tables and write its results into `settings.out`."""
    command = "nmse" if isinstance(settings, NmseSettings) else "rate"
    if settings.replot:
        replot(settings.out, command)
        return
    plan = Plan.of(settings)
    progress = Progress(settings.out / f"{command}.partial")
    with join_workers(settings.device) as workers:
        leads = workers.rank == 0
        finished = workers.gather(lambda: progress.resume(settings) if leads else {})[0]
        blocks = [-(-settings.trials // plan.block_trials)] * len(plan.points)
        with tqdm(desc=command, unit="block", disable=not leads, initial=len(finished)) as bar:
            while True:
                bar.total = max(sum(blocks), len(finished))
                with closing(_compute(plan, _missing(plan, blocks, finished), workers)) as parts:
                    for done in parts:
                        finished.update(done)
                        if leads:
                            progress.save(done)
                            bar.update(len(done))
                samples = [_joined(finished, point, count) for point, count in enumerate(blocks)]
                more = [_blocks_needed(plan, *pair) for pair in zip(samples, blocks, strict=True)]
                if more == blocks:
                    break
                blocks = more
    if leads:
        report(_record(plan, samples, workers), settings.out)
        progress.discard()


def _missing(plan: Plan, blocks: list[int], finished: Finished) -> list[Unit]:
    """Block by block, and the highest overhead first, for it takes longest."""
    points = plan.points
    units = [(point, block) for point, count in enumerate(blocks) for block in range(count)]
    units = [unit for unit in units if unit not in finished]
    return sorted(units, key=lambda unit: (unit[1], -points[unit[0]].overhead))


def _compute(plan: Plan, units: list[Unit], workers: Workers) -> Generator[Finished, None, None]:
    processes = min(process_count(plan, workers.device), len(units))
    if workers.size == 1 and processes > 1:
        yield from run_in_pool(plan.settings, units, processes)
        return
    runner = BlockRunner(plan, workers.device)
    for start in range(0, len(units), workers.size):
        yield from workers.gather(partial(runner.run, units[start + workers.rank :][:1]))


def _joined(finished: Finished, point: int, num_blocks: int) -> dict[str, Samples]:
    joined: dict[str, Samples] = defaultdict(lambda: defaultdict(list))
    for block in range(num_blocks):
        for method, samples in finished[point, block].items():
            for key, values in samples.items():
                joined[method][key] += values
    return {method: dict(samples) for method, samples in joined.items()}


def _blocks_needed(plan: Plan, samples: dict[str, Samples], blocks: int) -> int:
    """Half as many again while an interval is too wide; it does not depend on the workers."""
    settings, size = plan.settings, plan.setup.source.size
    if settings.ci_width is None:
        return blocks
    intervals = [
        rate_interval(x, size, settings.users) if "rate" in x else nmse_interval(x, size)
        for x in samples.values()
    ]
    if all(interval.high - interval.low <= settings.ci_width for interval in intervals):
        return blocks
    return max(blocks, min(blocks + -(-blocks // 2), settings.max_trials // plan.block_trials))


def _record(plan: Plan, samples: list[dict[str, Samples]], workers: Workers) -> Record:
    settings, setup = plan.settings, plan.setup
    methods = {m.name: {"label": m.label, "scheme": m.scheme} for m in plan.methods}
    if plan.command == "rate":
        methods[PERFECT] = {"label": "Perfect CSIT (oracle)", "scheme": "joint"}
    for point in samples[:1]:
        require(any(point[plan.methods[0].name]["energy"]), "all the channels scored are zero")
    record = {
        "command": plan.command,
        "description": setup.description,
        "settings": plain(settings),
        "seed": settings.seed,
        "versions": versions(),
        "device": workers.device.type,
        "num_subcarriers": setup.num_subcarriers,
        "num_channels": setup.source.size,
        "slots": plan.num_slots,
        "scored_slots": "one" if plan.scores_one_slot else "all",
        "methods": methods,
        "curves": {key: list(map(plan.points.index, curve)) for key, curve in plan.curves.items()},
        "points": [
            {**point._asdict(), "samples": found}
            for point, found in zip(plan.points, samples, strict=True)
        ],
    }
    if isinstance(settings, NmseSettings) and "snapshot" in settings.figures and plan.num_slots > 1:
        record["snapshot"] = _snapshot(plan)
    return record


def _snapshot(plan: Plan) -> dict[str, list[float]]:
    """Tap magnitudes on the first antenna, for the trial whose change is the median one."""
    previous, current = draw_channels(plan, 0).taps(plan.setup.num_taps)[:, :2].unbind(1)
    trial = energy(current - previous, 2).argsort()[len(current) // 2]
    taps = {"previous": previous, "current": current, "differential": current - previous}
    return {name: values[trial, 0].abs().tolist() for name, values in taps.items()}
