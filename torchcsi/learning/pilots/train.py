"""Learns a design, saves it, and compares it."""

from typing import Any

import torch

from torchcsi.datasets.splits import TRAIN, VALIDATION
from torchcsi.io.formats.design import Design
from torchcsi.io.formats.records import versions
from torchcsi.learning.data import NumberedBatches
from torchcsi.learning.fit import Run, fit
from torchcsi.learning.pilots.beams import with_beams
from torchcsi.learning.pilots.comparison import compare
from torchcsi.learning.pilots.module import PilotLearner
from torchcsi.learning.pilots.polish import can_polish, polish
from torchcsi.learning.pilots.task import Task


def train_pilots(task: Task, run: Run) -> None:
    """Start or resume; everything is written into `run.folder`."""
    options, path = task.options, run.folder / "design.npz"

    def make() -> tuple[PilotLearner, NumberedBatches]:
        size, runs = options.batch_size, task.runs(options.validation_trials)
        data = NumberedBatches(
            lambda number: task.draw(TRAIN, number * size, size),
            lambda number: task.draw(VALIDATION, *runs[number]),
            len(runs),
        )
        return PilotLearner(with_beams(task)), data

    @torch.no_grad()
    def save(learner: Any, steps: int) -> None:
        first, later = learner.pattern()
        metadata = {
            "command": run.command,
            "steps_done": steps,
            "channel": task.scenario.description,
            "beams": len(learner.pattern.mixing),
            "versions": versions(),
        }
        Design(later, first if task.nested else None, metadata).save(path)

    learner: Any = fit(make, save, options, run)
    if learner is None:
        return
    unpolished = None
    if can_polish(task):
        with torch.no_grad():
            unpolished = learner.pattern()
        polish(learner.task, learner.pattern)
        save(learner, options.steps)
    compare(learner.task, learner.pattern, unpolished, run.folder)
    print(f"\nThe design is {path}")
