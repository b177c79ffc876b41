"""From the samples of a sweep to values with intervals, and the overhead that meets a target."""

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
from torchcsi.sweeps.study import Samples

Pool = Callable[[list[float]], np.ndarray]


class Dependence(NamedTuple):
    """What trials share: pilots within a block, and a file's channels once they wrap round."""

    block_trials: int
    num_channels: int | None
    users: int

    def interval(self, samples: Samples) -> Interval:
        """The sum rate in bit/s/Hz if the samples have one, else the NMSE in dB."""
        if "rate" in samples:
            return self.mean(samples["rate"], group=self.users)
        return self._product([samples["error"]], [samples["energy"]])

    def mean(
        self, values: list[float], weights: list[float] | None = None, group: int = 1
    ) -> Interval:
        """Of `values` for each `group` of trials, already multiplied by any `weights`."""
        ones = weights or [1.0] * len(values)

        def of(pool: Pool) -> Interval:
            mean = sum(values) / sum(ones)
            return mean_interval(mean + (pool(values) - mean * pool(ones)) / pool(ones).mean())

        return self._covering(of, len(values), group)

    def gap(self, samples: Samples, reference: Samples) -> Interval:
        """NMSE less that of `reference` in dB, on the trials that both ran."""
        count = min(len(samples["error"]), len(reference["error"]))
        above = [samples["error"][:count], reference["energy"][:count]]
        return self._product(above, [reference["error"][:count], samples["energy"][:count]])

    def _product(self, above: list[list[float]], below: list[list[float]]) -> Interval:
        def of(pool: Pool) -> Interval:
            return product_interval_db([*map(pool, above)], [*map(pool, below)])

        return self._covering(of, len(above[0]), 1)

    def _covering(self, of: Callable[[Pool], Interval], count: int, group: int) -> Interval:
        """For `count` samples of `group` trials each."""
        # A result of format 1 may have a single block, whose interval leaves the pilots out.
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
