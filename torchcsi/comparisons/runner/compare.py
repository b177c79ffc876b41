"""Runs or resumes any plan, and gathers its samples into `Results`."""

import hashlib
from dataclasses import replace
from pathlib import Path

from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import TensorStore
from torchcsi.checks import require, require_range
from torchcsi.comparisons.runner.plan import Plan
from torchcsi.comparisons.runner.pool import process_count
from torchcsi.comparisons.runner.progress import Finished, Progress
from torchcsi.comparisons.runner.run import run_plan
from torchcsi.comparisons.runner.workers import join_workers
from torchcsi.io.formats.records import Record, identity, plain, versions
from torchcsi.io.formats.results_file import describe_metrics
from torchcsi.metrics.summary import Samples
from torchcsi.results.results import Results

_FOR_THE_REPORT = ("reference", "target_nmse")  # settings that a resumed run may change


def compare(
    plan: Plan,
    settings: Record,
    *,
    folder: str | Path | None = None,
    restart: bool = False,
    processes: int | None = 1,
    device: str = "auto",
    extra: Record | None = None,
) -> Results:
    """The results, with the `settings` and `extra` in their record; see `sweep` for the rest."""
    require_range("processes", 1 if processes is None else processes, 1, 1024)
    scenario = plan.scenario
    with join_workers(device) as workers:
        progress = None
        if folder is not None and workers.rank == 0:
            progress = Progress(Path(folder) / f"{plan.command}.partial")

        def resume() -> tuple[Record, Finished]:
            if progress is None:
                return {}, {}
            if restart:
                progress.discard()
            now = {**settings, "cell": scenario.description, "draw": _fingerprint(scenario)}
            return progress.resume(plan, identity(now, _FOR_THE_REPORT))

        draws, finished = workers.gather(resume)[0]
        plan = replace(plan, **draws)
        processes = processes or process_count(scenario.num_taps, scenario.num_antennas)
        samples = run_plan(plan, workers, processes, finished, progress.save if progress else None)
    results = results_of(plan, samples, settings, workers.device.type)
    results.record.update(extra or {})
    if progress is not None:
        results.save(progress.folder.parent)
        progress.discard()
    return results


def results_of(
    plan: Plan, samples: list[dict[str, Samples]], settings: Record, device: str
) -> Results:
    """Of a plan that has run, and given each point's `samples`."""
    for point in samples[:1]:
        energy = point[plan.methods[0].name].get("energy", [1])
        require(any(energy), "all the channels scored are zero")
    shared = {"reference": settings.get("reference")}
    record = {
        "command": plan.command,
        "description": plan.description,
        "settings": plain(settings),
        "notes": list(plan.scenario.notes),
        "seed": plan.sampling.seed,
        "versions": versions(),
        "device": device,
        "num_subcarriers": plan.scenario.num_subcarriers,
        "num_channels": plan.num_channels,
        "block_trials": plan.blocks.trials,
        "slots": plan.num_slots,
        "scored_slots": "all",
        "users": plan.users,
        "metrics": describe_metrics(plan.metrics, plan.users),
        "methods": {x.name: plain(shared | x.describe()) for x in plan.methods},
        "curves": {key: list(map(plan.points.index, curve)) for key, curve in plan.curves.items()},
        "points": [
            {**point._asdict(), "samples": found}
            for point, found in zip(plan.points, samples, strict=True)
        ],
    }
    return Results(record)


def _fingerprint(scenario: Scenario) -> str:
    """Tells apart sources that the settings do not: tensors, and models given as objects."""
    if isinstance(scenario.store, TensorStore):
        stored = scenario.store.response.resolve_conj().numpy().tobytes()
        return hashlib.sha256(stored).hexdigest()[:12]
    return repr(scenario.markov)
