"""95% confidence intervals over independent trials."""

import math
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

    def text(self, digits: int = 1) -> str:
        """For instance "-24.4 ±0.3"."""
        return f"{self.value:.{digits}f} ±{(self.high - self.low) / 2:.{digits}f}"


def mean_interval(samples: ArrayLike) -> Interval:
    """Student's interval for the mean of samples [trials]."""
    values = np.asarray(samples, dtype=float)
    count, mean = len(values), float(values.mean())
    if count < 2:
        return Interval(mean, math.nan, math.nan)
    half = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))
    return Interval(mean, mean - half, mean + half)


def ratio_interval_db(numerator: ArrayLike, denominator: ArrayLike) -> Interval:
    """Σ numerator / Σ denominator in dB, for paired samples [trials], by the delta method.

    With errors over energies this is the NMSE; with two methods' errors, their paired gap.
    """
    top, bottom = np.asarray(numerator, dtype=float), np.asarray(denominator, dtype=float)
    if not bottom.sum() > 0:
        return Interval(math.nan, math.nan, math.nan)
    top = top + 1e-30 * bottom  # an exact estimate reads -300 dB, which plots and serialises
    value = _DB * math.log(top.sum() / bottom.sum())
    return mean_interval(value + _DB * (top / top.mean() - bottom / bottom.mean()))
