"""The probabilities of a report's symbols. They are part of the format.

They are stored as whole counts, because libraries differ in the last digit of a distribution, and
ends whose tables differ by one count misread each other. `scripts/codec_tables.py` shows where they
come from: a quantised value follows Student's t, and small moves of the step and the level are the
likeliest.

How likely a value is depends on its expected variance relative to the squared step. The logarithm
of that ratio, as `fixed_point.py` defines it, is the value's *class*. Each class has its own table.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcsi.feedback.predictive.range_coder import PRECISION

MOST_VALUE = 31  # the largest magnitude of a quantised value
MOST_SHIFT = 24  # how far one report can move the step's logarithm, or the level
FINEST_STEP = 16  # the range of the step's logarithm
COARSEST_STEP = 108
CLASSES = np.arange(-48, 37)  # the logarithms of a value's variance over the squared step
COUNTS = Path(__file__).with_name("counts.npz")


class SymbolTable(NamedTuple):
    """One kind of symbol: the range coder's cumulative counts, and each symbol's cost in bits."""

    cumulative: Any
    bits: np.ndarray


def _load(name: str) -> SymbolTable:
    with np.load(COUNTS) as file:
        counts = file[name].astype(np.int64)
    cumulative = np.concatenate([np.zeros_like(counts[..., :1]), counts.cumsum(-1)], -1)
    return SymbolTable(cumulative.tolist(), PRECISION - np.log2(counts))


MODE = _load("mode")
SHIFT = _load("shift")  # the symbol is the move plus MOST_SHIFT
VALUES = _load("values")  # a row per class; the symbol is the value plus MOST_VALUE


def value_classes(log_variance: np.ndarray, log_step: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The row of `VALUES` for each real and imaginary part, [B, S, 2M].

    `log_variance` is [B, S, M], and the report's `log_step` and `level` are [B].
    """
    # The level counts half octaves, and the logarithms count quarters.
    log_ratio = log_variance + (2 * level - log_step)[:, None, None]
    rows = np.clip(log_ratio - CLASSES[0], 0, len(CLASSES) - 1)
    return rows.repeat(2, axis=2)  # a coefficient's real and imaginary parts share a row
