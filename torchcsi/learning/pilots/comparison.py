"""The rivals of a learned design, which all meet it under the estimator that it was made for."""

from dataclasses import replace
from pathlib import Path

import torch

from torchcsi.comparisons.estimators.method import EstimatorMethod, Setup
from torchcsi.comparisons.estimators.options import LinkOptions, MethodOptions
from torchcsi.comparisons.plan import Point
from torchcsi.datasets.splits import VALIDATION
from torchcsi.io.formats.design import Design
from torchcsi.learning.comparison import DRAWS, compare_designs
from torchcsi.learning.pilots.task import Batch, Nested, Task
from torchcsi.options import pick
from torchcsi.sensing.pattern import LearnablePilots


@torch.no_grad()
def compare(task: Task, pattern: LearnablePilots, unpolished: Nested | None, folder: Path) -> None:
    """Print the tables, and write `comparison` as PNG, PDF, CSV and JSON."""
    options, best = task.options, _best_random(task, pattern)
    pilots = {
        "Learned": lambda _: pattern(),
        f"Random placement, mean of {DRAWS}": lambda n: task.rival(pattern, "random", n),
        f"Random placement, best of {DRAWS}": lambda _: best,
        "Evenly spaced": lambda _: task.rival(pattern, "even", 0),
        f"Balanced, mean of {DRAWS}": lambda n: task.rival(pattern, "balanced", n),
    }
    if set(options.learn) != {"placement"}:
        plain = replace(task, beams=None).new_pattern().to(pattern.table)
        label = f"Random placement, {options.symbols} symbols, mean of {DRAWS}"
        pilots[label] = lambda n: task.rival(plain, "random", n)
    if task.beams is not None:
        start = task.new_pattern().to(pattern.table)
        pilots[f"{len(task.beams)} eigenbeams, before the gradient steps"] = lambda _: start()
    if unpolished is not None:
        pilots["Gradient steps alone, before the polish"] = lambda _: unpolished

    def design(nested: Nested) -> Design:
        return Design(nested[1], nested[0] if task.nested else None)

    setup = Setup(pick(LinkOptions, vars(options)), MethodOptions(users=1))
    compare_designs(
        task.scenario,
        EstimatorMethod(options.estimator or "s-cosamp", options.scheme, setup),
        {label: [design(make(n)) for n in range(DRAWS)] for label, make in pilots.items()},
        [Point(snr, options.overhead, options.digital) for snr in options.test_snrs],
        options,
        folder,
        pattern.table.device,
    )


def _best_random(task: Task, pattern: LearnablePilots) -> Nested:
    """The random placement that does best on the validation channels."""
    symbols, runs = pattern()[0].symbols, task.runs(task.options.validation_trials)
    batches = [Batch(*(x.to(symbols) for x in task.draw(VALIDATION, *run))) for run in runs]

    def error(pilots: Nested) -> float:
        return sum(float(task.errors(batch, pilots, task.options.snr).sum()) for batch in batches)

    return min((task.rival(pattern, "random", number) for number in range(DRAWS)), key=error)
