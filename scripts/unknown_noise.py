"""What angle-delay loses by not being told the noise, on UMa at 10% overhead.

It needs the extra 'sionna'.
"""

from typing import Any

import torchcsi as tc

for snr in (0, 10, 20, 30):
    noise_var = tc.noise_variance(snr, num_antennas=32, channel_power=1)
    methods = {
        "blind": tc.AngleDelay(array="2x8x2"),
        "told": tc.AngleDelay(array="2x8x2", noise_var=noise_var),
    }
    point: dict[str, Any] = {
        "overheads": [0.1],
        "snr": snr,
        "slots": 1,
        "trials": 200,
        "seed": 100,
    }
    blind, _ = tc.sweep("uma", methods, array="2x8x2", reference="told", **point).rows()
    half = (blind["gap_db_high"] - blind["gap_db_low"]) / 2
    print(
        f"{snr} dB SNR: {blind['nmse_db']:.1f} dB, reported "
        f"{blind['expected_db']:.1f}; {blind['gap_db']:.2f} ± {half:.2f} dB behind one told",
        flush=True,
    )
