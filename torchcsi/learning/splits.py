"""Which channels train, which validate and which test."""

from dataclasses import replace

from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import StoredSource
from torchcsi.checks import require

TRAIN, VALIDATION, TEST = range(3)


def part_of(scenario: Scenario, split: int) -> Scenario:
    """A model, or the part of a file for a split: its first 70% of users, then 15% and 15%."""
    source = scenario.source
    if not isinstance(source, StoredSource):
        return scenario
    require(
        source.size >= 3,
        f"{scenario.name} has {source.size} users; training, validation and test need one "
        "each. If its slots are independent, name that axis batch",
    )
    held = max(1, round(0.15 * source.size))
    start = (0, source.size - 2 * held, source.size - held)[split]
    size = source.size - 2 * held if split == TRAIN else held
    return replace(scenario, source=replace(source, start=start, size=size))
