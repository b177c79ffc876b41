"""What angle-delay gains from earlier slots of a file, over each slot alone.

Usage: python scripts/combine_packets.py FILE AXES
"""

import sys
from typing import Any

import torch

import torchcsi as tc


def alone(y: torch.Tensor, theta: list[tc.PilotOperator]) -> tc.Estimate:
    slots = [tc.AngleDelay()(y[:, t, None], operator) for t, operator in enumerate(theta)]
    taps, band = (
        torch.cat([getattr(x, name) for x in slots], 1) for name in ("channel", "response")
    )
    return tc.Estimate(taps, response=band)


path, axes = sys.argv[1:]
options: dict[str, Any] = {
    "overheads": [0.4],
    "slots": 8,
    "warm_up": 4,
    "fresh_pilots": True,
    "trials": 12,
}
print(tc.sweep(path, ["angle-delay", alone], axes=axes, reference="alone", seed=100, **options))
