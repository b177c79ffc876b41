"""The probabilities of the symbols. They are part of the format: a change needs a new version.

They are stored as whole numbers, because libraries differ in the last digit of a distribution, and
one count apart loses a stream. `scripts/codec_tables.py` shows where they come from. Logarithms of
variances and steps are whole numbers too, in quarters of an octave of power.
"""

from pathlib import Path

import numpy as np

from torchcsi.feedback.predictive.range_coder import PRECISION

MOST = 31  # the largest quantised value
CLASSES = np.arange(-48, 37)  # a value's variance over its step squared
SHIFTS = 24  # how far the header can move the step or the level in one report
COUNTS = Path(__file__).with_name("counts.npz")


def _table(name: str) -> tuple[list, np.ndarray]:
    """Cumulative counts, and each symbol's cost in bits."""
    with np.load(COUNTS) as file:
        counts = file[name].astype(np.int64)
    starts = np.concatenate([0 * counts[..., :1], counts.cumsum(-1)], -1)
    return starts.tolist(), PRECISION - np.log2(counts)


VALUES, VALUE_BITS = _table("values")
SHIFT, SHIFT_BITS = _table("shift")
MODE, MODE_BITS = _table("mode")
