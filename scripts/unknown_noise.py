"""What angle-delay loses by not being told the noise, and the error that it reports.

It needs the extra 'sionna'.
"""

from typing import Any

import torchcsi as tc

CASES = (("uma", "2x8x2", 0.1, (0, 10, 20, 30)), ("umi", "4x4x2", 0.05, (0, 30)))

for model, array, overhead, snrs in CASES:
    for snr in snrs:
        noise_var = tc.noise_variance(snr, num_antennas=32, channel_power=1)
        methods = {
            "blind": tc.AngleDelay(array=array),
            "told": tc.AngleDelay(array=array, noise_var=noise_var),
        }
        point: dict[str, Any] = {
            "overheads": [overhead],
            "snr": snr,
            "slots": 1,
            "trials": 200,
            "seed": 100,
        }
        blind, _ = tc.sweep(model, methods, array=array, reference="told", **point).rows()
        half = (blind["gap_db_high"] - blind["gap_db_low"]) / 2
        print(
            f"{model} at {overhead:.0%} and {snr} dB: {blind['nmse_db']:.1f} dB, reported "
            f"{blind['expected_db']:.1f}; {blind['gap_db']:.2f} ± {half:.2f} dB behind one told",
            flush=True,
        )
