"""Compares a learned design with its rivals, all under the estimator for which it was made."""

from dataclasses import replace
from pathlib import Path

import torch

from torchcsi.comparisons.estimators.method import EstimatorMethod, Setup
from torchcsi.comparisons.estimators.options import LinkOptions, MethodOptions
from torchcsi.comparisons.plan import Point
from torchcsi.datasets.splits import VALIDATION
from torchcsi.learning.comparison import DRAWS, compare_designs
from torchcsi.learning.pilots.task import ChannelBatch, NestedPilots, PilotTask
from torchcsi.options import pick
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.sensing.pilots import Placement


@torch.no_grad()
def compare(
    task: PilotTask, pattern: LearnablePilots, unpolished: NestedPilots | None, folder: Path
) -> None:
    """Print the tables, and write `comparison` as PNG, PDF, CSV and JSON into `folder`.

    `pattern` is the learned design, and `unpolished` is what it was before any polish.
    """
    options = task.options
    designs = {}
    for label, draws in _rows(task, pattern, unpolished).items():
        designs[label] = [task.design(pilots) for pilots in draws]
    setup = Setup(pick(LinkOptions, vars(options)), MethodOptions(users=1))
    method = EstimatorMethod(options.estimator or "s-cosamp", options.scheme, setup)
    points = [Point(snr, options.overhead, options.digital) for snr in options.test_snrs]
    compare_designs(task.scenario, method, designs, points, options, folder, pattern.table.device)


def _rows(
    task: PilotTask, pattern: LearnablePilots, unpolished: NestedPilots | None
) -> dict[str, list[NestedPilots]]:
    """The pilots of each row of the table, for each of the `DRAWS` blocks of trials."""
    options = task.options

    def drawn(symbols_from: LearnablePilots, placement: Placement) -> list[NestedPilots]:
        return [task.rival(symbols_from, placement, number) for number in range(DRAWS)]

    random = drawn(pattern, "random")
    rows = {
        "Learned": [pattern()] * DRAWS,
        f"Random placement, mean of {DRAWS}": random,
        f"Random placement, best of {DRAWS}": [_best_in_validation(task, random)] * DRAWS,
        "Evenly spaced": [task.rival(pattern, "even", 0)] * DRAWS,
        f"Balanced, mean of {DRAWS}": drawn(pattern, "balanced"),
    }
    if set(options.learn) != {"placement"}:
        # The rivals above have the learned symbols and powers. This one has nothing learned.
        untrained = replace(task, beams=None).new_pattern().to(pattern.table)
        label = f"Random placement, {options.symbols} symbols, mean of {DRAWS}"
        rows[label] = drawn(untrained, "random")
    if task.beams is not None:
        start = task.new_pattern().to(pattern.table)
        rows[f"{len(task.beams)} eigenbeams, before the gradient steps"] = [start()] * DRAWS
    if unpolished is not None:
        rows["Gradient steps alone, before the polish"] = [unpolished] * DRAWS
    return rows


def _best_in_validation(task: PilotTask, candidates: list[NestedPilots]) -> NestedPilots:
    """The candidate with the least error on the validation channels."""
    initial, _ = candidates[0]
    symbols = initial.symbols  # the channels move to their device and precision
    batches = [
        ChannelBatch(batch.values.to(symbols), batch.noise.to(symbols))
        for batch in task.batches(VALIDATION, task.options.validation_trials)
    ]
    return min(candidates, key=lambda pilots: task.total_error(batches, pilots))
