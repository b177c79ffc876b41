"""Trains the learned estimator and saves its weights, and any pilots learned with it."""

from pathlib import Path
from typing import Any

import torch

from torchcsi.checks import require
from torchcsi.datasets.splits import TRAIN, VALIDATION
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.feedback.echo.overhead import pilot_count
from torchcsi.io.formats.design import Design
from torchcsi.io.formats.records import versions
from torchcsi.learning.data import NumberedBatches
from torchcsi.learning.estimator.joint import compare_pilots, starting_pattern
from torchcsi.learning.estimator.module import STREAM, Curriculum, EstimatorLearner
from torchcsi.learning.fit import Run, fit
from torchcsi.tensors import seeded


def train_estimator(curriculum: Curriculum, weights: Path | None, run: Run) -> None:
    """Start from `weights`, or from scratch, or resume; writes into `run.folder`."""
    options, path = curriculum.options, run.folder / "weights.npz"
    options.check()
    require(options.overheads and options.snrs, "--overheads and --snrs need at least one value")
    for overhead in options.overheads:  # refused now, not at the step that draws it
        pilot_count(overhead, curriculum.scenarios[0].num_subcarriers, (0, 0))
    require(
        not options.learn_pilots or len(curriculum.scenarios) == 1,
        "--learn-pilots needs one scenario",
    )
    generator = None if weights else seeded(options.seed, STREAM)
    estimator = LearnedEstimator(weights, generator=generator)

    def make() -> tuple[EstimatorLearner, NumberedBatches]:
        pattern = None
        if options.learn_pilots:
            pattern = starting_pattern(curriculum, estimator)
        data = NumberedBatches(
            lambda number: curriculum.problem(TRAIN, number),
            lambda number: curriculum.problem(VALIDATION, number),
            -(-options.validation_trials // options.batch_size),
        )
        return EstimatorLearner(curriculum, estimator, pattern), data

    @torch.no_grad()
    def save(learner: Any, steps: int) -> None:
        channels = sorted({scenario.description for scenario in curriculum.scenarios})
        metadata: dict[str, Any] = {
            "command": run.command,
            "steps_done": steps,
            "channels": channels,
        }
        metadata["versions"] = versions()
        estimator.save(path, metadata)
        if learner.pattern is not None:
            Design(learner.pattern()[1], None, metadata).save(run.folder / "design.npz")

    learner: Any = fit(make, save, options, run)
    if learner is not None:
        if options.learn_pilots:
            compare_pilots(learner, path)
        print(f"\nThe weights are {path}")
