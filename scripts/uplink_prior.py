"""One downlink slot of 200 UMa users with their own sounding at 0 dB, another user's, or none.

It needs the extra 'sionna'.
"""

from typing import Any

import numpy as np
import torch

import torchcsi as tc
from torchcsi.metrics.intervals import product_interval_db
from torchcsi.tensors import energy, seeded

RATIO, tones, estimator = 1.91 / 2.1, torch.arange(0, 2048, 4), tc.LearnedEstimator(array="2x8x2")
errors: dict[tuple[int, str], list[float]] = {}
for block in range(20):
    rng = seeded(100, block)
    H, U = tc.draw_channels("uma", 10, generator=rng, carrier_ratio=RATIO, array="2x8x2")
    sounding = tc.add_noise(U[..., tones], 1.0, generator=rng)
    own = tc.powers_from_uplink(sounding, tones, RATIO, "2x8x2", 2048)
    for count in (51, 102):
        theta = tc.PilotOperator(tc.random_pilots(2048, count, 32, generator=rng), 64)
        y = tc.add_noise(theta.sample(H[:, 0]), 0.32, generator=rng)
        for name, powers in (("own", own), ("another's", own.roll(1, 0)), ("none", None)):
            found: Any = estimator.step(y, theta, powers=powers)[0].response
            error = energy(found - H[:, 0], 3) / energy(H, 4)
            errors.setdefault((count, name), []).append(float(error))
for (count, name), values in errors.items():
    nmse = product_interval_db([np.array(values)], [np.ones(len(values))])
    print(f"{count / 2048:.1%} overhead, {name}: {nmse.text(1)} dB")
