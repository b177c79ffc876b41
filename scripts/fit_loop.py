"""Scores the closed loop with some of its tuned constants a third lower and a half higher.

It runs 32 UMa UEs on a seed that no figure uses, and needs the extra 'sionna'.
"""

import torchcsi as tc
from torchcsi.feedback.loop.tuning import TUNING

for name, scheme, speed in (
    ("spare_power", "loop", 3),
    ("doppler_margin", "loop", 3),
    ("least_path_spread", "loop", 3),
    ("path_spread_share", "loop", 30),
    ("usual_surprise", "loop-without-uplink", 3),
    ("estimate_floor", "loop-without-uplink", 3),
    ("estimate_floor_limit", "loop-without-uplink", 3),
    ("learning_rate", "loop-without-uplink", 3),
):
    shipped = getattr(TUNING, name)
    for value in (shipped / 1.5, shipped * 1.5, shipped):
        setattr(TUNING, name, value)
        options = {"bits": 62, "speeds": speed, "ahead": 0, "echo_overheads": [], "seed": 1}
        row = tc.compare_codecs("uma", scheme, **options).rows()[0]  # type: ignore[arg-type]
        print(f"{name} = {value:.3g}: SGCS {row['sgcs']:.3f}", flush=True)
