"""95% confidence intervals over independent samples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

_DB = 10 / math.log(10)


class Interval(NamedTuple):
    """A value and its 95% limits; the limits are NaN for a single trial."""

    value: float
    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def overlaps(self, other: "Interval") -> bool:
        return self.low <= other.high and other.low <= self.high

    def within(self, least: float | None, most: float | None) -> "Interval":
        """Cut off where the quantity cannot go."""
        low = self.low if least is None else max(self.low, least)
        return Interval(self.value, low, self.high if most is None else min(self.high, most))

    def text(self, digits: int = 1) -> str:
        """For instance "-24.4 ±0.3"."""
        return f"{self.value:.{digits}f} ±{self.width / 2:.{digits}f}"


def mean_interval(samples: ArrayLike) -> Interval:
    """Student's interval for the mean of samples [trials]."""
    values = np.asarray(samples, dtype=float)
    count, mean = len(values), float(values.mean())
    if count < 2:
        return Interval(mean, math.nan, math.nan)
    half = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))
    return Interval(mean, mean - half, mean + half)


def ratio_interval_db(numerator: ArrayLike, denominator: ArrayLike) -> Interval:
    """Σ numerator / Σ denominator in dB, for paired independent samples.

    With errors over energies this is the NMSE.
    """
    return product_interval_db([numerator], [denominator])


def product_interval_db(above: Sequence[ArrayLike], below: Sequence[ArrayLike]) -> Interval:
    """The product of the sums `above` over that of the sums `below` in dB, by the delta method.

    Errors are skewed, and a sample that misses their tail is both too low and too sure. So each
    limit is the wider of Student's and of Student's under Hall's transformation ("On the Removal
    of Skewness by Transformation", Journal of the Royal Statistical Society B, 1992).
    """
    tops, bottoms = (np.asarray(x, dtype=float) for x in (above, below))
    if not (bottoms.sum(1) > 0).all():
        return Interval(math.nan, math.nan, math.nan)
    tops = tops + 1e-30 * bottoms  # an exact estimate reads -300 dB, which plots and serialises
    value = _DB * float(np.log(tops.sum(1) / bottoms.sum(1)).sum())
    shares = (tops / tops.mean(1)[:, None] - bottoms / bottoms.mean(1)[:, None]).sum(0)
    plain, count = mean_interval(value + _DB * shares), len(shares)
    if not shares.std() > 0:
        return plain
    skew = float((shares**3).mean() / shares.std() ** 3)
    ends = stdtrit(count - 1, 0.975) / math.sqrt(count) * np.array([1, -1])
    if abs(skew) > 1e-6:
        ends = 3 / skew * (np.cbrt(1 + skew * (ends - skew / (6 * count))) - 1)
    low, high = -ends * shares.std(ddof=1)
    low, high = -_DB * math.log1p(max(-low, 0)), _DB * math.log1p(max(high, 0))
    return Interval(value, min(plain.low, value + low), max(plain.high, value + high))


def widest_sum(first: Interval, second: Interval) -> Interval:
    """The interval of `first` once it also has the independent uncertainty of `second`."""
    below, above = (
        math.hypot(first[end] - first.value, second[end] - second.value) for end in (1, 2)
    )
    return Interval(first.value, first.value - below, first.value + above)


def by_channel(values: ArrayLike, num_channels: int | None) -> np.ndarray:
    """Sum the trials that reuse one channel of a file, for they are not independent."""
    samples = np.asarray(values, dtype=float)
    if num_channels is None or not 1 < num_channels < len(samples):
        return samples
    return np.bincount(np.arange(len(samples)) % num_channels, samples)
