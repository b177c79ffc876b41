"""Learned pilots against pilots that were not, as a sweep on channels that training never saw."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from torchcsi.channels.scenario import Scenario
from torchcsi.comparisons.estimators.method import EstimatorMethod
from torchcsi.comparisons.estimators.plan import estimators_plan
from torchcsi.comparisons.options import Sampling
from torchcsi.comparisons.plan import Point
from torchcsi.comparisons.runner.compare import results_of
from torchcsi.comparisons.runner.run import run_plan
from torchcsi.comparisons.runner.workers import Workers
from torchcsi.datasets.splits import TEST, part_of
from torchcsi.io.formats.design import Design
from torchcsi.learning.options import Schedule

DRAWS = 20  # blocks of trials, each with its own draw of every random rival
_STREAM = (4,)


def compare_designs(
    scenario: Scenario,
    method: EstimatorMethod,
    designs: dict[str, list[Design]],
    points: Sequence[Point],
    options: Schedule,
    folder: Path,
    device: torch.device,
) -> None:
    """Print the tables, and write `comparison` as PNG, PDF, CSV and JSON.

    The blocks take turns at each list of `designs`. The gaps are to the first, the learned one.
    """
    slots = method.setup.link.period if method.nested else 1
    sampling = Sampling(trials=options.test_trials, slots=slots, seed=options.seed)
    curves = {"snr": list(points)}
    plan = estimators_plan(
        "comparison", part_of(scenario, TEST), [method], curves, ["nmse"], sampling
    )
    users = -(-options.test_trials // (DRAWS * scenario.user_antennas))
    blocks = replace(
        plan.blocks, trials=users * scenario.user_antennas, first=DRAWS, stream=_STREAM
    )
    methods = [replace(method, label=label, designs=each) for label, each in designs.items()]
    settings = {**vars(options), "reference": methods[0].name}
    plan = replace(plan, methods=[*methods], blocks=blocks)
    results = results_of(plan, run_plan(plan, Workers(0, 1, device)), settings, device.type)
    results.save(folder)
    print(results)
