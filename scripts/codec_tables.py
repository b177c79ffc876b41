"""Works out the predictive codec's tables from their distributions, and compares the stored ones.

Under the versions in constraints.txt they are equal; under others a few counts may differ by one.
"""

import numpy as np
from scipy.special import stdtr

from torchcsi.feedback.predictive.range_coder import PRECISION
from torchcsi.feedback.predictive.tables import CLASSES, COUNTS, MOST_SHIFT, MOST_VALUE

FREEDOM = 6.0  # of Student's t: variances are estimates, so values have heavy tails
DEAD_ZONE = 0.18  # in steps, by which choosing for rate widens the zero

edges = np.arange(-MOST_VALUE, MOST_VALUE + 2) - 0.5
edges += np.sign(edges) * DEAD_ZONE / np.ceil(abs(edges))
distributions = {
    "values": np.diff(stdtr(FREEDOM, edges / 2.0 ** (CLASSES[:, None] / 8))),
    "shift": 1 / (1 + (np.arange(-MOST_SHIFT, MOST_SHIFT + 1) / 1.5) ** 2) ** 1.5,
    "mode": np.array([1.0, 2, 3, 3, 3]),
}
for name, weights in distributions.items():
    shares = weights / weights.sum(-1, keepdims=True)
    counts = np.floor(shares * (2**PRECISION - 2**10)).astype(np.int64) + 1
    counts[..., counts.shape[-1] // 2] += 2**PRECISION - counts.sum(-1)
    print(f"{name}: {(counts != np.load(COUNTS)[name]).sum()} of {counts.size} counts differ")
