"""Learns a design, saves it, and compares it with pilots that were not learned."""

from typing import Any

import torch

from torchcsi.datasets.splits import TRAIN, VALIDATION
from torchcsi.io.formats.records import versions
from torchcsi.learning.data import NumberedBatches
from torchcsi.learning.fit import Run, fit
from torchcsi.learning.pilots.beams import with_beams
from torchcsi.learning.pilots.comparison import compare
from torchcsi.learning.pilots.module import PilotLearner
from torchcsi.learning.pilots.polish import can_polish, polish
from torchcsi.learning.pilots.task import ChannelBatch, PilotTask


def train_pilots(task: PilotTask, run: Run) -> None:
    """Start or resume a run. Everything is written into `run.folder`."""
    options = task.options
    path = run.folder / "design.npz"
    validation_ranges = task.batch_ranges(options.validation_trials)

    def training_batch(number: int) -> ChannelBatch:
        return task.draw(TRAIN, number * options.batch_size, options.batch_size)

    def validation_batch(number: int) -> ChannelBatch:
        first, count = validation_ranges[number]
        return task.draw(VALIDATION, first, count)

    def make() -> tuple[PilotLearner, NumberedBatches]:
        batches = NumberedBatches(training_batch, validation_batch, len(validation_ranges))
        return PilotLearner(with_beams(task)), batches

    @torch.no_grad()
    def save(learner: Any, steps: int) -> None:
        metadata = {
            "command": run.command,
            "steps_done": steps,
            "channel": task.scenario.description,
            "beams": len(learner.pattern.mixing),
            "versions": versions(),
        }
        task.design(learner.pattern(), metadata).save(path)

    learner: Any = fit(make, save, options, run)
    if learner is None:
        return  # this is not the first process

    unpolished = None
    if can_polish(task):
        with torch.no_grad():
            unpolished = learner.pattern()
        polish(learner.task, learner.pattern)
        save(learner, options.steps)
    compare(learner.task, learner.pattern, unpolished, run.folder)
    print(f"\nThe design is {path}")
