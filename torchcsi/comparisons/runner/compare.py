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

_MOST_PROCESSES = 1024  # only to catch a typing error


class _Request(NamedTuple):
    """What one process was asked to run, and where to save it.

    Attributes:
        identity: the settings, and a digest of each input.
        code: for each method that a user supplied, a digest of its code and weights.
        folder: for the results; None if they are not saved.
    """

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
        settings: go into the results. Saved work is resumed only under the same settings. A `Path`
            among them is compared by its contents.
        defaults: the settings' default values, which stand in for those that saved work lacks.
        inputs: objects such as the caller's channels, by name. They too must be the same to resume.
        folder, restart, processes, device: as for `sweep`.
        extra: goes into the results' record.
    """
    out = checked("folder", folder, Path | None)
    restart = checked("restart", restart, bool)
    processes = checked("processes", processes, int | None)
    if processes is not None:
        require_range("processes", processes, 1, _MOST_PROCESSES)

    with join_workers(device) as workers, ExitStack() as locks:
        # Digests of the inputs take time, so a lone process that saves nothing does without them.
        request = _Request({}, {}, None)
        if out is not None or workers.size > 1:
            request = _request(comparison, settings, inputs or {}, out)
        workers = _working_together(workers, request)
        progress = None
        if out is not None and workers.rank == 0:
            work_folder = out / f"{comparison.command}.partial"
            progress = Progress(work_folder, request.identity, request.code)

        def saved_work() -> SavedWork:
            if progress is None:
                return SavedWork()
            locks.enter_context(exclusive_use(progress.folder.parent, comparison.command))
            if restart:
                return progress.start()
            return progress.resume(comparison, defaults or {})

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
    # Programs that read the results may still ask for a renamed setting by its former name.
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
    run_identity = identity(settings, _ONLY_FOR_SHOWING, out)
    for name, value in inputs.items():
        # The name of a model or of a file is among the settings already.
        is_object = not (value is None or isinstance(value, str | Path))
        run_identity |= identity_of_objects({f"the {name} given": value if is_object else None})

    digests: dict[int | str, str] = {}  # several methods may share one codec
    digest_of_method = {}
    for method, code in comparison.user_code().items():
        key = code if isinstance(code, str) else id(code)
        if key not in digests:
            digests[key] = _digest_of_code(code)
        digest_of_method[method] = digests[key]
    return _Request(run_identity, digest_of_method, out)


def _digest_of_code(code: object) -> str:
    """For "file.py:name", the digest covers both the file and the object that it defines."""
    if isinstance(code, str) and ":" in code:
        file = code.rsplit(":", 1)[0]
        return fingerprints.of_object([file, imported(code)])
    return fingerprints.of_object(code)


def _working_together(workers: Workers, request: _Request) -> Workers:
    """The workers that share this process's comparison.

    That is all of them if they were all asked the same. Otherwise the job is refused, unless it is
    an srun of unrelated runs, in which each process works alone.
    """
    requests = workers.gather(lambda: request)
    first = requests[0]
    changes = [differences(first.identity, other.identity, {}) for other in requests]
    if not any(changes):
        if workers.rank == 0 and any(other.code != first.code for other in requests):
            warn("your own methods differ between the processes; give each the same code and seed")
        return workers

    # srun also serves to start unrelated runs, such as one per seed. No two may share a folder.
    folders = [other.folder for other in requests if other.folder is not None]
    have_own_folders = len(set(folders)) == len(folders)
    unrelated = current_launch().launcher == "srun" and have_own_folders
    rank = next(rank for rank, change in enumerate(changes) if change)
    require(
        unrelated,
        f"process {rank} differs from process 0: {'; '.join(changes[rank])}. "
        "Give every process the same flags and the same files",
    )
    if workers.rank == 0:
        note("the tasks of this srun have different settings, so each runs its own comparison")
    return Workers(0, 1, workers.device)
