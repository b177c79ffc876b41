"""95% confidence intervals over independent samples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

_DB_PER_NAT = 10 / math.log(10)  # 10·log10(x) is this times ln(x)
_UPPER_QUANTILE = 0.975  # leaves 2.5% on each side
_SMALLEST_RATIO = 1e-30  # an exact estimate reads -300 dB, which can be plotted and stored
_NEGLIGIBLE_SKEW = 1e-6  # Hall's transformation divides by the skew


class Interval(NamedTuple):
    """A value and its 95% limits. The limits are NaN if there was only one sample."""

    value: float
    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def overlaps(self, other: "Interval") -> bool:
        return self.low <= other.high and other.low <= self.high

    def within(self, least: float | None, most: float | None) -> "Interval":
        """The interval cut off at the ends of the quantity's range. None stands for no end."""
        low = self.low if least is None else max(self.low, least)
        high = self.high if most is None else min(self.high, most)
        return Interval(self.value, low, high)

    def text(self, digits: int = 1) -> str:
        """For instance "-24.4 ±0.3"."""
        return f"{self.value:.{digits}f} ±{self.width / 2:.{digits}f}"


def mean_interval(samples: ArrayLike) -> Interval:
    """Student's t interval for the mean of n `samples`: mean ± t·std/√n."""
    values = np.asarray(samples, dtype=float)
    count = len(values)
    mean = float(values.mean())
    if count < 2:
        return Interval(mean, math.nan, math.nan)
    t = stdtrit(count - 1, _UPPER_QUANTILE)
    half_width = float(t * values.std(ddof=1) / math.sqrt(count))
    return Interval(mean, mean - half_width, mean + half_width)


def ratio_interval_db(numerator: ArrayLike, denominator: ArrayLike) -> Interval:
    """Σ numerator / Σ denominator in dB, where both have one value per independent sample.

    With squared errors over channel energies, this is the NMSE.
    """
    return product_interval_db([numerator], [denominator])


def product_interval_db(above: Sequence[ArrayLike], below: Sequence[ArrayLike]) -> Interval:
    """Π_j (Σ_i a[j, i] / Σ_i b[j, i]) in dB, for a = `above` and b = `below` [factors, samples].

    One factor gives an NMSE, and two give the gap between two NMSEs. By the delta method, the
    relative error of the product is the mean over the samples i of their influence

        u[i] = Σ_j (a[j, i] / mean(a[j]) - b[j, i] / mean(b[j]))

    Squared errors are skewed. A run that happens to miss the rare large ones finds too low a mean
    and also too small a variance. So each limit is the wider of Student's and of Hall's, which
    corrects for the skew.
    """
    numerators = np.asarray(above, dtype=float)
    denominators = np.asarray(below, dtype=float)
    if not (denominators.sum(1) > 0).all():
        return Interval(math.nan, math.nan, math.nan)
    numerators = numerators + _SMALLEST_RATIO * denominators
    value_db = _DB_PER_NAT * float(np.log(numerators.sum(1) / denominators.sum(1)).sum())

    relative_numerators = numerators / numerators.mean(1)[:, None]
    relative_denominators = denominators / denominators.mean(1)[:, None]
    influence = (relative_numerators - relative_denominators).sum(0)
    student = mean_interval(value_db + _DB_PER_NAT * influence)
    if not influence.std() > 0:
        return student

    # A relative error e becomes a factor 1 + e on either side, which stays finite in dB.
    lowest, highest = _hall_limits(influence)
    hall_low = value_db - _DB_PER_NAT * math.log1p(max(-lowest, 0))
    hall_high = value_db + _DB_PER_NAT * math.log1p(max(highest, 0))
    return Interval(value_db, min(student.low, hall_low), max(student.high, hall_high))


def _hall_limits(centred: np.ndarray) -> np.ndarray:
    """The lower and the upper limit for the mean of n skewed samples whose own mean is zero.

    With the skew γ, each of Student's quantiles x = ±t/√n is replaced by

        3/γ·(∛(1 + γ·(x - γ/6n)) - 1)

    P. Hall, "On the Removal of Skewness by Transformation", Journal of the Royal Statistical
    Society B, 1992.
    """
    count = len(centred)
    skew = float((centred**3).mean() / centred.std() ** 3)
    quantiles = stdtrit(count - 1, _UPPER_QUANTILE) / math.sqrt(count) * np.array([1, -1])
    if abs(skew) > _NEGLIGIBLE_SKEW:
        quantiles = 3 / skew * (np.cbrt(1 + skew * (quantiles - skew / (6 * count))) - 1)
    return -quantiles * centred.std(ddof=1)


def with_added_uncertainty(first: Interval, second: Interval) -> Interval:
    """`first`, widened by the independent uncertainty of `second`: the squared margins add."""
    below = math.hypot(first.low - first.value, second.low - second.value)
    above = math.hypot(first.high - first.value, second.high - second.value)
    return Interval(first.value, first.value - below, first.value + above)


def by_channel(values: ArrayLike, num_channels: int | None) -> np.ndarray:
    """The sum of the `values` [trials] for each of a file's channels.

    Trial i uses channel i mod `num_channels`, and trials on one channel are not independent.
    """
    samples = np.asarray(values, dtype=float)
    if num_channels is None or not 1 < num_channels < len(samples):
        return samples
    channel_of_trial = np.arange(len(samples)) % num_channels
    return np.bincount(channel_of_trial, samples)
