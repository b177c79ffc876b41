"""How many trials of an estimator sweep share one draw of the pilots."""

import math

from torchcsi.channels.scenario import Scenario
from torchcsi.checks import MAX_ARRAY_BYTES
from torchcsi.comparisons.estimators.method import EstimatorMethod
from torchcsi.comparisons.options import Sampling
from torchcsi.comparisons.plan import Blocks, metric_specs

# Small blocks make an interval narrower for the same trials, and large ones are quicker per trial.
_WANTED_BLOCKS = 16
_LARGEST_BLOCK = 24
_DEFAULT_TRIALS = 24
_DEFAULT_BLOCK = 8
_FEWEST_BLOCKS = 3  # two would make Student's interval three times as wide
_BYTES_PER_VALUE = 64  # of a block's response, with the copies that scoring makes


def blocks_of(
    scenario: Scenario, methods: list[EstimatorMethod], metrics: list[str], sampling: Sampling
) -> Blocks:
    """The trials per block, and the number of blocks to start with.

    A block fits in memory, and never splits a UE's antennas or a group that is served together.
    """
    options = methods[0].setup.options
    size = _DEFAULT_BLOCK
    if sampling.trials is not None:
        size = min(sampling.trials // _WANTED_BLOCKS, _LARGEST_BLOCK)

    scores_groups = any(spec.grouped for spec in metric_specs(metrics).values())
    estimates_groups = any("users" in method.spec.flags for method in methods)
    needs_groups = scores_groups or estimates_groups or options.shared_taps
    # Groups are also kept where that costs nothing, so that draws do not depend on the methods.
    ues_together = options.users if needs_groups or size >= options.users else 1
    group = math.lcm(ues_together, scenario.user_antennas)

    values_per_trial = (sampling.slots or 1) * scenario.num_antennas * scenario.num_subcarriers
    size = min(size, MAX_ARRAY_BYTES // (_BYTES_PER_VALUE * values_per_trial))
    size = group * max(1, size // group)

    num_blocks = math.ceil((sampling.trials or _DEFAULT_TRIALS) / size)
    # Only trials that are independent of each other can be drawn with unequal weights.
    independent = scenario.user_antennas == 1 and not options.shared_taps and not scores_groups
    return Blocks(
        trials=size,
        first=max(_FEWEST_BLOCKS, num_blocks),
        stratified=independent and scenario.markov is not None,
    )
