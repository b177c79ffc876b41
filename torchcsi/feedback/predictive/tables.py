"""The probabilities of the symbols. They are part of the format: a change needs a new version.

Logarithms of variances and steps are whole numbers, in quarters of an octave of power.
"""

import numpy as np
from scipy.special import stdtr

from torchcsi.feedback.predictive.range_coder import PRECISION

MOST = 31  # the largest quantised value
CLASSES = np.arange(-48, 37)  # a value's variance over its step squared
SHIFTS = 24  # how far the header can move the step or the level in one report
_FREEDOM = 6.0  # of Student's t: variances are estimates, so values have heavy tails
_DEAD_ZONE = 0.18  # in steps, by which choosing for rate widens the zero


def _counts(probabilities: np.ndarray) -> np.ndarray:
    share = probabilities / probabilities.sum(-1, keepdims=True)
    counts = np.floor(share * (2**PRECISION - 2**10)).astype(np.int64) + 1
    counts[..., counts.shape[-1] // 2] += 2**PRECISION - counts.sum(-1)
    return counts


def _table(probabilities: np.ndarray) -> tuple[list, np.ndarray]:
    """Cumulative counts, and each symbol's cost in bits."""
    counts = _counts(probabilities)
    starts = np.concatenate([0 * counts[..., :1], counts.cumsum(-1)], -1)
    return starts.tolist(), PRECISION - np.log2(counts)


def _values() -> np.ndarray:
    edges = np.arange(-MOST, MOST + 2) - 0.5
    edges += np.sign(edges) * _DEAD_ZONE / np.ceil(abs(edges))
    return np.diff(stdtr(_FREEDOM, edges / 2.0 ** (CLASSES[:, None] / 8)))


VALUES, VALUE_BITS = _table(_values())
SHIFT, SHIFT_BITS = _table(1 / (1 + (np.arange(-SHIFTS, SHIFTS + 1) / 1.5) ** 2) ** 1.5)
MODE, MODE_BITS = _table(np.array([1.0, 2, 3, 3, 3]))
