"""From the samples of a sweep to values with intervals, and the overhead that meets a target."""

from itertools import pairwise

import numpy as np

from torchcsi.sweeps.trials import Samples
from torchcsi.metrics.intervals import Interval, mean_interval, ratio_interval_db


def by_channel(values: list[float], num_channels: int | None) -> np.ndarray:
    """Sum the trials that reuse one channel of a file, for they are not independent.

    With a single channel the trials stay apart, and an interval covers pilots and noise only.
    """
    if num_channels is None or not 1 < num_channels < len(values):
        return np.asarray(values)
    return np.bincount(np.arange(len(values)) % num_channels, values)


def nmse_interval(samples: Samples, num_channels: int | None) -> Interval:
    """NMSE in dB."""
    error, energy = (by_channel(samples[key], num_channels) for key in ("error", "energy"))
    return ratio_interval_db(error, energy)


def gap_interval(samples: Samples, reference: Samples, num_channels: int | None) -> Interval:
    """NMSE less that of `reference` on the same draws, in dB."""
    return ratio_interval_db(*(by_channel(x["error"], num_channels) for x in (samples, reference)))


def rate_interval(samples: Samples, num_channels: int | None, users: int) -> Interval:
    """Sum rate in bit/s/Hz."""
    groups = num_channels and num_channels // int(np.gcd(num_channels, users))
    rates = samples["rate"]
    return mean_interval(by_channel(rates, groups) / by_channel([1] * len(rates), groups))


def smallest_overhead(curve: list[tuple[float, float]], target: float) -> str:
    """Where a curve of (overhead, value) first falls to `target`, by linear interpolation."""
    if curve[0][1] <= target:
        return f"{curve[0][0]:.0%} or less"
    for (left, above), (right, below) in pairwise(curve):
        if below <= target:
            return f"{left + (right - left) * (above - target) / (above - below):.1%}"
    return f"not reached at {curve[-1][0]:.0%}"
