"""eType II's noiseless SGCS at each rank, on 200 UMa UEs with four antennas.

It needs the extra 'sionna'.
"""

from typing import Any

import torchcsi as tc
from torchcsi.tensors import seeded

ues: dict[str, Any] = {"user_antennas": 4, "user_polarisations": 2, "speed": 3 / 3.6}
H = tc.draw_channels("uma", 200, generator=seeded(100), array="2x8x2", num_subcarriers=624, **ues)
noiseless: dict[str, Any] = {"snr": 100, "user_channel": "noisy", "trials": 200, "seed": 100}

for rank, combination in ((1, 4), (1, 6), (2, 4), (2, 6), (4, 6)):
    codec = f"etype2-{combination}"
    row = tc.compare_codecs(H, codec, array="2x8x2", bits=1000, rank=rank, **noiseless).rows()[0]
    half_width = row["sgcs_high"] - row["sgcs"]
    print(
        f"rank {rank}, combination {combination}: {row['sgcs']:.3f} ± {half_width:.3f}", flush=True
    )
