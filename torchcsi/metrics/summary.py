"""From a method's samples to values with intervals, and the overhead that meets a target."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchcsi.metrics.intervals import (
    Interval,
    by_channel,
    mean_interval,
    product_interval_db,
    widest_sum,
)

Samples = dict[str, list[float]]
"""One method's values by name, one for each trial or group of users."""

Pool = Callable[[list[float]], np.ndarray]


def sample_key(metric: str) -> str:
    """Under which name a metric's values are stored; released files fix the sum rate's."""
    return "rate" if metric == "sum_rate" else metric


class Blocking(NamedTuple):
    """What trials share: pilots within a block, and a file's channels once they wrap round.

    Attributes:
        group: trials that each value of a grouped metric stands for.
    """

    block_trials: int
    num_channels: int | None
    group: int = 1

    def of(self, samples: Samples, metric: str) -> Interval:
        """The NMSE in dB, or another metric's mean."""
        if metric == "nmse":
            return self._product([samples["error"]], [samples["energy"]])
        return self._mean(samples[sample_key(metric)], samples.get("weight"))

    def gap(self, samples: Samples, reference: Samples, metric: str) -> Interval:
        """The metric less that of `reference`, on the trials that both ran."""
        key = "error" if metric == "nmse" else sample_key(metric)
        count = min(len(samples[key]), len(reference[key]))
        own, other = ({name: x[:count] for name, x in one.items()} for one in (samples, reference))
        if metric == "nmse":
            return self._product([own["error"], other["energy"]], [other["error"], own["energy"]])
        return self._mean(np.subtract(own[key], other[key]).tolist(), own.get("weight"))

    def _mean(self, values: list[float], weights: list[float] | None) -> Interval:
        """Of `values` that are already multiplied by any `weights`."""
        ones = weights or [1.0] * len(values)

        def of(pool: Pool) -> Interval:
            mean = sum(values) / sum(ones)
            return mean_interval(mean + (pool(values) - mean * pool(ones)) / pool(ones).mean())

        return self._covering(of, len(values), self.group)

    def _product(self, above: list[list[float]], below: list[list[float]]) -> Interval:
        def of(pool: Pool) -> Interval:
            return product_interval_db([*map(pool, above)], [*map(pool, below)])

        return self._covering(of, len(above[0]), 1)

    def _covering(self, of: Callable[[Pool], Interval], count: int, group: int) -> Interval:
        """For `count` samples of `group` trials each."""
        # The interval of a single block is taken over its trials, and leaves the pilots out.
        size = self.block_trials // group if count * group > self.block_trials else 1
        over_blocks = of(lambda values: np.bincount(np.arange(count) // size, values))
        distinct = self.num_channels and self.num_channels // int(np.gcd(self.num_channels, group))
        if not distinct or not 1 < distinct < count:
            return over_blocks
        return widest_sum(over_blocks, of(lambda values: by_channel(values, distinct)))


def smallest_overhead(curve: list[tuple[float, float]], target: float) -> str:
    """Where a curve of (overhead, value) first falls to `target`, by linear interpolation."""
    if curve[0][1] <= target:
        return f"{curve[0][0]:.0%} or less"
    for (left, above), (right, below) in pairwise(curve):
        if below <= target:
            return f"{left + (right - left) * (above - target) / (above - below):.1%}"
    return f"not reached at {curve[-1][0]:.0%}"
