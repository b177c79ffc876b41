"""Times `draw_channels` against a release that took its coefficients from Sionna.

Usage, in a git checkout: python scripts/channel_speed.py [COMMIT [UES]]
"""

import sys
import time
from typing import Any

import torch
from releases import release

import torchcsi

UES = int(sys.argv[2]) if len(sys.argv) > 2 else 16
SLOTS = 60
SIZES = {
    "array": "2x8x2",
    "user_antennas": 4,
    "user_polarisations": 2,
    "num_subcarriers": 52,
    "subcarrier_spacing": 180e3,
    "slot_seconds": 5e-3,
}


def timed_draw(package: Any, slots: int) -> tuple[torch.Tensor, float]:
    """UMa's channels, and the CPU seconds that they took."""
    generator = torch.Generator().manual_seed(100)
    start = time.process_time()
    response = package.draw_channels("uma", UES, slots, generator=generator, **SIZES)
    return response, time.process_time() - start


old = release(sys.argv[1] if len(sys.argv) > 1 else "4ac8a32")
timed_draw(old, 1)  # imports Sionna
timed_draw(torchcsi, 1)
old_seconds = []
new_seconds = []
for _ in range(3):
    expected, seconds = timed_draw(old, SLOTS)
    old_seconds.append(seconds)
    found, seconds = timed_draw(torchcsi, SLOTS)
    new_seconds.append(seconds)
errors = (found - expected).abs().square().flatten(1).mean(1)  # each UE has unit power
error_db = 10 * errors.max().log10()
print(f"Sionna's coefficients: {1e3 * min(old_seconds) / UES:.0f} ms per UE")
print(f"From rays: {1e3 * min(new_seconds) / UES:.1f} ms per UE")
print(f"{min(old_seconds) / min(new_seconds):.0f} times as fast")
print(f"The channels of the worst UE differ by {error_db:.0f} dB")
