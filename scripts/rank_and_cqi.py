"""eType II at each rank on 200 UMa users with two cross-polarised pairs of antennas.

It prints the noiseless SGCS, then the throughput and the failed blocks of fresh reports. It needs
the extra 'sionna'.
"""

from typing import Any

import torchcsi as tc
from torchcsi.tensors import seeded

users: dict[str, Any] = {"user_antennas": 4, "user_polarisations": 2, "speed": 3 / 3.6}
H = tc.draw_channels("uma", 200, generator=seeded(100), array="2x8x2", num_subcarriers=624, **users)


def measure(codec: str, column: str, **options: Any) -> str:
    row = tc.compare_codecs(
        H, codec, array="2x8x2", bits=1000, trials=200, seed=100, **options
    ).rows()[0]
    failed = f", {row['block_errors']:.1%} fail" if column == "throughput" else ""
    return f"{row[column]:.3f} ± {row[f'{column}_high'] - row[column]:.3f}{failed}"


for rank, number in ((1, 4), (1, 6), (2, 4), (2, 6), (4, 6)):
    found = measure(f"etype2-{number}", "sgcs", rank=rank, snr=100, user_channel="noisy")
    print(f"rank {rank}, combination {number}: SGCS {found}", flush=True)
for snr in (0, 10, 20):
    for allowed in ("1", "2", "3", "4", "auto"):
        found = measure("etype2-6", "throughput", rank=allowed, snr=snr)
        print(f"{snr} dB, rank {allowed}: {found}", flush=True)
