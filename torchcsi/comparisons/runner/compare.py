"""Runs or resumes any comparison, and gathers its samples into `Results`."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from torchcsi.checks import note, require, require_range, warn
from torchcsi.comparisons.runner.comparison import Comparison
from torchcsi.comparisons.runner.progress import Progress, SavedWork
from torchcsi.comparisons.runner.run import run_plan
from torchcsi.comparisons.runner.workers import Workers, join_workers
from torchcsi.io import fingerprints
from torchcsi.io.formats.records import Record, plain, versions
from torchcsi.io.identity import differences, identity, identity_of_objects
from torchcsi.launch import current_launch
from torchcsi.locks import exclusive_use
from torchcsi.metrics.summary import Samples
from torchcsi.options import RENAMED, checked
from torchcsi.plugins import imported
from torchcsi.results.results import Results

# These settings change only how the results are shown, so a resumed run may change them.
_ONLY_FOR_SHOWING = ("reference", "target_nmse")


class _Request(NamedTuple):
    """What one process was asked to run, and where to save it."""

    identity: Record
    code: dict[str, str]
    folder: Path | None


def compare(
    comparison: Comparison,
    settings: Record,
    *,
    defaults: Mapping[str, Any] | None = None,
    inputs: Mapping[str, object] | None = None,
    folder: str | Path | None = None,
    restart: bool = False,
    processes: int | None = 1,
    device: str = "auto",
    extra: Record | None = None,
) -> Results:
    """Run the comparison, with any other processes that torchrun or srun started.

    Args:
        settings: go into the results. Saved work is resumed only under the same settings; of a
            `Path` among them, the contents count.
        defaults: of the settings. Saved work that lacks a setting is taken to have had its default.
        inputs: the caller's channels and the like, by name. Saved work must have had equal ones.
        folder, restart, processes, device: as for `sweep`.
        extra: goes into the results' record.
    """
    out = checked("folder", folder, Path | None)
    restart = checked("restart", restart, bool)
    processes = checked("processes", processes, int | None)
    if processes is not None:
        require_range("processes", processes, 1, 1024)

    with join_workers(device) as workers, ExitStack() as held:
        request = _Request({}, {}, None)
        if out is not None or workers.size > 1:
            request = _request(comparison, settings, inputs or {}, out)
        workers = _working_together(workers, request)
        progress = None
        if out is not None and workers.rank == 0:
            partial = out / f"{comparison.command}.partial"
            progress = Progress(partial, request.identity, request.code)

        def saved_work() -> SavedWork:
            if progress is None:
                return SavedWork()
            held.enter_context(exclusive_use(progress.folder.parent, comparison.command))
            return progress.start() if restart else progress.resume(comparison, defaults or {})

        saved = workers.from_first(saved_work)
        comparison = comparison.resuming(saved.format_version, saved.settings)
        processes = processes or comparison.suitable_processes()
        save = None if progress is None else progress.save
        samples = run_plan(comparison, workers, processes, saved.finished, save)

        results = results_of(comparison, samples, settings, workers.device.type)
        results.record.update(extra or {}, workers=workers.size)
        if progress is not None:
            results.save(progress.folder.parent)
            progress.discard()
    return results


def results_of(
    comparison: Comparison, samples: list[dict[str, Samples]], settings: Record, device: str
) -> Results:
    """The results of a comparison that has run, from each point's `samples`."""
    former_names = {old: settings[new] for old, new in RENAMED.items() if new in settings}
    record = {
        "command": comparison.command,
        "settings": plain(former_names | settings),
        "seed": settings.get("seed"),
        "versions": versions(),
        "device": device,
        "notes": [],
        "curves": {},
        **comparison.record(samples),
    }
    for method in record["methods"].values():
        method.setdefault("reference", settings.get("reference"))
    return Results(record)


def _request(
    comparison: Comparison, settings: Record, inputs: Mapping[str, object], out: Path | None
) -> _Request:
    settings = {"command": comparison.command, **settings, **comparison.identity()}
    found = identity(settings, _ONLY_FOR_SHOWING, out)
    for name, value in inputs.items():
        # A model's name and a file's are among the settings already.
        is_object = not (value is None or isinstance(value, str | Path))
        found |= identity_of_objects({f"the {name} given": value if is_object else None})

    digests: dict[int | str, str] = {}  # several methods may share one codec
    code = {}
    for method, own in comparison.user_code().items():
        key = own if isinstance(own, str) else id(own)
        if key not in digests:
            digests[key] = _digest_of_code(own)
        code[method] = digests[key]
    return _Request(found, code, out)


def _digest_of_code(own: object) -> str:
    if isinstance(own, str) and ":" in own:
        return fingerprints.of_object([own.rsplit(":", 1)[0], imported(own)])
    return fingerprints.of_object(own)


def _working_together(workers: Workers, request: _Request) -> Workers:
    """The workers that share this process's comparison. They must all have been asked the same."""
    requests = workers.gather(lambda: request)
    first = requests[0]
    changes = [differences(first.identity, other.identity, {}) for other in requests]
    if not any(changes):
        if workers.rank == 0 and any(other.code != first.code for other in requests):
            warn("your own methods differ between the processes; give each the same code and seed")
        return workers

    # srun also serves to start unrelated runs, such as one per seed.
    folders = [other.folder for other in requests if other.folder is not None]
    unrelated = current_launch().launcher == "srun" and len(set(folders)) == len(folders)
    rank = next(rank for rank, change in enumerate(changes) if change)
    require(
        unrelated,
        f"process {rank} differs from process 0: {'; '.join(changes[rank])}. "
        "Give every process the same flags and the same files",
    )
    if workers.rank == 0:
        note("the tasks of this srun have different settings, so each runs its own comparison")
    return Workers(0, 1, workers.device)
