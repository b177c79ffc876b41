"""How often a default sweep's 95% interval holds the true NMSE, over 200 seeds.

The truth is the NMSE of the seeds' first blocks together, before any was chosen to go on.
"""

from typing import Any

import numpy as np
import torch

import torchcsi as tc

SEEDS, FIRST_TRIALS = range(100, 300), 24

taps = tc.MarkovChannel().sample(1, 1, generator=torch.Generator().manual_seed(100))
CASES: dict[str, tuple[Any, str, float, dict[str, Any]]] = {
    "random-phase pilots at 20%": ("paper", "s-cosamp", 0.2, {}),
    "cyclic shifts at 30%": ("paper", "s-cosamp", 0.3, {"symbols": "cyclic-shift"}),
    "one channel at 20%": (torch.fft.fft(taps, 2048), "s-cosamp", 0.2, {}),
    "J-OMP at 40%": ("paper", "j-omp", 0.4, {}),
}

for name, (channel, method, overhead, options) in CASES.items():
    limits, sums = [], np.zeros(2)
    for seed in SEEDS:
        results = tc.sweep(channel, [method], overheads=[overhead], seed=seed, **options)
        (row,), samples = results.rows(), results.record["points"][0]["samples"][method]
        limits.append((row["nmse_db_low"], row["nmse_db_high"]))
        sums += [sum(samples[key][:FIRST_TRIALS]) for key in ("error", "energy")]
    truth = 10 * np.log10(sums[0] / sums[1])
    held = sum(low <= truth <= high for low, high in limits)
    print(f"{name}: {truth:.2f} dB, held by {held} of {len(SEEDS)} intervals", flush=True)
