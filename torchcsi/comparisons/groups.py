"""A warning for rates of several UEs, where the input has too few to fill a group."""

from torchcsi.channels.scenario import Scenario
from torchcsi.metrics.registry import METRICS


def notes_on_groups(scenario: Scenario, metrics: list[str], group: int) -> list[str]:
    """A note if one of the `metrics` serves `group` UEs at once, but the file has fewer UEs."""
    stored = scenario.source.size
    grouped = [name for name in metrics if name in METRICS and METRICS[name].grouped]
    if stored is None or stored >= group or not grouped:
        return []
    return [
        f"The input has {stored} of the {group} UEs that {' and '.join(grouped)} serves together, "
        "so copies of a UE fill the group and interfere with it. Give more UEs for a true rate"
    ]
