"""Turns a method's samples into values with intervals, and finds the overhead for a target."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchcsi.metrics.intervals import (
    Interval,
    by_channel,
    mean_interval,
    product_interval_db,
    with_added_uncertainty,
)

Samples = dict[str, list[float]]
"""One method's results by name. Each list has a value per trial, or per group of UEs."""

_SumByCluster = Callable[[list[float]], np.ndarray]
"""Adds up the samples that depend on each other, and so leaves independent ones."""


def sample_key(metric: str) -> str:
    """The name of a metric in `Samples`. Released files call the sum rate "rate"."""
    return "rate" if metric == "sum_rate" else metric


class Blocking(NamedTuple):
    """Which trials depend on each other, and the intervals that allow for it.

    The trials of a block share their pilots. If there are more trials than a file has channels,
    some also share a channel. Each such cluster of trials counts as one sample.

    Attributes:
        block_trials: the trials in a block.
        num_channels: the channels in the file; None for a model, which never repeats one.
        group: the trials per sample. It is above one for a metric of UEs that are served together.
    """

    block_trials: int
    num_channels: int | None
    group: int = 1

    def of(self, samples: Samples, metric: str) -> Interval:
        """The NMSE in dB, or the mean of another metric."""
        if metric == "nmse":
            return self._product_db([samples["error"]], [samples["energy"]])
        return self._mean(samples[sample_key(metric)], samples.get("weight"))

    def gap(self, samples: Samples, reference: Samples, metric: str) -> Interval:
        """The paired gap: the metric less that of `reference`, on the trials that both ran."""
        key = "error" if metric == "nmse" else sample_key(metric)
        count = min(len(samples[key]), len(reference[key]))
        own = {name: values[:count] for name, values in samples.items()}
        other = {name: values[:count] for name, values in reference.items()}
        if metric == "nmse":
            # A difference in dB is the ratio of the two NMSEs.
            above = [own["error"], other["energy"]]
            below = [other["error"], own["energy"]]
            return self._product_db(above, below)
        differences = np.subtract(own[key], other[key]).tolist()
        return self._mean(differences, own.get("weight"))

    def _mean(self, weighted_values: list[float], weights: list[float] | None) -> Interval:
        """The mean Σ weighted_values / Σ weights. Without `weights`, each is one."""
        each_weight = weights or [1.0] * len(weighted_values)
        mean = sum(weighted_values) / sum(each_weight)

        def interval(sum_by_cluster: _SumByCluster) -> Interval:
            # The delta method for a ratio, since clusters may differ in their weight.
            cluster_weights = sum_by_cluster(each_weight)
            deviations = sum_by_cluster(weighted_values) - mean * cluster_weights
            return mean_interval(mean + deviations / cluster_weights.mean())

        return self._over_clusters(interval, len(weighted_values), self.group)

    def _product_db(self, above: list[list[float]], below: list[list[float]]) -> Interval:
        """As `product_interval_db`, for factors that have a value per trial."""

        def interval(sum_by_cluster: _SumByCluster) -> Interval:
            return product_interval_db(
                [sum_by_cluster(factor) for factor in above],
                [sum_by_cluster(factor) for factor in below],
            )

        return self._over_clusters(interval, len(above[0]), group=1)

    def _over_clusters(
        self, interval: Callable[[_SumByCluster], Interval], num_samples: int, group: int
    ) -> Interval:
        """The `interval` over the blocks, widened by that over the channels if any repeat."""
        # A single block gives no interval. It is then taken over the trials, for those pilots.
        has_several_blocks = num_samples * group > self.block_trials
        samples_per_block = self.block_trials // group if has_several_blocks else 1
        block_of_sample = np.arange(num_samples) // samples_per_block
        over_blocks = interval(lambda values: np.bincount(block_of_sample, values))
        if not self.num_channels:
            return over_blocks

        # Groups take the file's channels in turn, so after this many the same groups come again.
        num_distinct = self.num_channels // math.gcd(self.num_channels, group)
        if not 1 < num_distinct < num_samples:
            return over_blocks
        over_channels = interval(partial(by_channel, num_channels=num_distinct))
        return with_added_uncertainty(over_blocks, over_channels)


def smallest_overhead(curve: list[tuple[float, float]], target: float) -> str:
    """Where a `curve` of (overhead, value) first falls to `target`, by linear interpolation."""
    first_overhead, first_value = curve[0]
    if first_value <= target:
        return f"{first_overhead:.0%} or less"
    for (left, left_value), (right, right_value) in pairwise(curve):
        if right_value <= target:
            overhead = left + (right - left) * (left_value - target) / (left_value - right_value)
            return f"{overhead:.1%}"
    last_overhead, _ = curve[-1]
    return f"not reached at {last_overhead:.0%}"
