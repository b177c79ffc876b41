"""Runs or resumes a comparison of codecs, and reports it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchcsi.io.formats.records import Record, plain, versions, write_csv, write_json
from torchcsi.metrics.intervals import by_channel, mean_interval
from torchcsi.reports.feedback import draw_feedback, feedback_table
from torchcsi.sweeps.feedback import USERS, FeedbackStudy
from torchcsi.sweeps.pool import process_count
from torchcsi.sweeps.progress import Progress
from torchcsi.sweeps.run import run_study
from torchcsi.sweeps.study import Samples
from torchcsi.sweeps.workers import join_workers


def compare_feedback(
    study: FeedbackStudy,
    speeds: Sequence[float | None],
    identity: Record,
    folder: Path,
    restart: bool,
    processes: int | None,
    device: str,
) -> None:
    """Print the table, and write JSON, CSV and figures. `speeds` are those of the study's cells."""
    progress, cell = Progress(folder / "feedback.partial"), study.cells[0]
    with join_workers(device) as workers:
        leads = workers.rank == 0
        if restart and leads:
            progress.discard()
        finished = workers.gather(lambda: progress.resume(identity) if leads else {})[0]
        processes = processes or process_count(cell.num_taps, cell.num_antennas)
        save = progress.save if leads else lambda done: None
        samples = run_study(study, workers, processes, finished, save)
    if not leads:
        return
    rows = [
        row
        for point, speed in enumerate(speeds)
        for row in _rows(study, point, speed, samples[point])
    ]
    description = f"{cell.name}, {cell.array}, {study.options.subbands} subbands"
    record = {"description": description, "settings": plain(identity), "versions": versions()}
    record["results"] = plain(rows)
    write_json(folder / "feedback.json", {**record, "samples": samples})
    write_csv(folder / "feedback.csv", rows)
    draw_feedback(record, folder)
    print(f"{feedback_table(record)}\n\nResults are in {folder}")
    progress.discard()


def _rows(
    study: FeedbackStudy, point: int, speed: float | None, found: dict[str, Samples]
) -> list[Record]:
    size = study.cells[0].source.size
    groups = size and size // int(np.gcd(size, USERS))

    def columns(name: str, values: np.ndarray) -> Record:
        """Groups of users are the independent samples: they share the echo's pilots."""
        interval = mean_interval(
            by_channel(values, groups) / by_channel(np.ones(len(values)), groups)
        )
        return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))

    def scores(name: str) -> np.ndarray:
        return np.reshape(found[name]["sgcs"], (-1, USERS)).mean(1)

    rows = []
    for entry in study.entries(point):
        samples, rival = found[entry.name], entry._replace(codec="etype2").name
        row = {
            "codec": entry.codec,
            "budget": entry.bits,
            "bits": samples["bits"][0],
            "speed": speed,
        }
        row |= {"age": entry.age, "predicts": entry.predicts, "trials": len(samples["sgcs"])}
        row |= columns("sgcs", scores(entry.name)) | columns("rate", np.array(samples["rate"]))
        if rival in found and entry.codec not in ("etype2", "echo", "type1"):
            row |= columns("gain", scores(entry.name) - scores(rival))
        rows.append(row)
    return rows
