"""What angle-delay loses by not being told the noise, on UMa and UMi from one slot.

It needs the extra 'sionna'.
"""

from itertools import product
from typing import Any

import torchcsi as tc

for (model, array), snr in product([("uma", "2x8x2"), ("umi", "4x4x2")], (0, 30, 10, 20)):
    noise_var = tc.noise_variance(snr, num_antennas=32, channel_power=1)
    methods = {
        "blind": tc.AngleDelay(array=array),
        "told": tc.AngleDelay(array=array, noise_var=noise_var),
    }
    points: dict[str, Any] = {"overheads": [0.05, 0.1, 0.2], "snr": snr, "slots": 1, "trials": 200}
    for row in tc.sweep(model, methods, array=array, reference="told", seed=100, **points).rows():
        if row["method"] == "blind":
            half = (row["gap_db_high"] - row["gap_db_low"]) / 2
            print(
                f"{model}, {snr} dB SNR, {row['overhead']:.0%}: {row['nmse_db']:.1f} dB, reported "
                f"{row['expected_db']:.1f}; {row['gap_db']:.2f} ± {half:.2f} dB behind one told",
                flush=True,
            )
