"""A warning for rates of several UEs, where the input has too few to fill a group."""

from torchcsi.channels.scenario import Scenario
from torchcsi.metrics.registry import METRICS


def notes_on_groups(scenario: Scenario, metrics: list[str], group: int) -> list[str]:
    """A note if `metrics` serve `group` UEs together and a file has fewer, so that they repeat."""
    stored = scenario.source.size
    grouped = [name for name in metrics if name in METRICS and METRICS[name].grouped]
    if stored is None or stored >= group or not grouped:
        return []
    return [
        f"The input has {stored} of the {group} UEs that {' and '.join(grouped)} serves together, "
        "so copies of a UE fill the group and interfere with it. Give more UEs for a true rate"
    ]
