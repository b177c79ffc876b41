"""Scores the closed loop with tuned constants a third lower and a half higher than they are.

    python scripts/fit_loop.py own_share timing_penalty

The names are fields of `LoopTuning`. Each value takes about half a minute, on 32 walking UMa UEs
with timing errors and a seed that no figure uses. It needs the extra 'sionna'.
"""

import argparse
from dataclasses import asdict
from typing import Any

import torchcsi as tc
from torchcsi.feedback.loop.tuning import TUNING

names = [name for name, value in asdict(TUNING).items() if isinstance(value, float)]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("constants", nargs="+", choices=names, metavar="constant")
parser.add_argument("--speed", type=float, default=3, help="in km/h")
parser.add_argument("--trials", type=int, default=32, help="UEs")
parser.add_argument("--without-uplink", action="store_true")
flags = parser.parse_args()

options: dict[str, Any] = {"bits": 62, "speeds": flags.speed, "ahead": 0, "echo_overheads": []}
options |= {"timing_jitter": 30, "timing_offset": 260, "trials": flags.trials, "seed": 1}
scheme = "loop-without-uplink"
if not flags.without_uplink:
    scheme = "loop"
    options["uplink_model"] = "38.901"

for name in flags.constants:
    shipped = getattr(TUNING, name)
    for value in (shipped / 1.5, shipped * 1.5, shipped):
        setattr(TUNING, name, value)
        # Other processes would not see the changed constant.
        row = tc.compare_codecs("uma", scheme, processes=1, **options).rows()[0]
        print(f"{name} = {value:.3g}: SGCS {row['sgcs']:.3f}", flush=True)
