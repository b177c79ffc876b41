"""Scores the closed loop with each of its fitted constants a third lower and a half higher.

It runs 32 UMa users on a seed that no figure uses, and needs the extra 'sionna'.
"""

import torchcsi as tc
from torchcsi.feedback.loop import kalman, modes, priors, station

for module, name, scheme, speed in (
    (priors, "SPARE_POWER", "loop", 3),
    (station, "DOPPLER_MARGIN", "loop", 3),
    (modes, "LEAST_SPREAD", "loop", 3),
    (modes, "SPREAD_SHARE", "loop", 30),
    (station, "USUAL_LEVEL", "loop-without-uplink", 3),
    (station, "OWN_FLOOR", "loop-without-uplink", 3),
    (station, "FLOOR_SHARE", "loop-without-uplink", 3),
    (kalman, "LEARNING_RATE", "loop-without-uplink", 3),
):
    shipped = getattr(module, name)
    for value in (shipped / 1.5, shipped * 1.5, shipped):
        setattr(module, name, value)
        options = {"bits": 62, "speeds": speed, "ahead": 0, "echo_overheads": [], "seed": 1}
        row = tc.compare_codecs("uma", scheme, **options).rows()[0]  # type: ignore[arg-type]
        print(f"{name} = {value:.3g}: SGCS {row['sgcs']:.3f}", flush=True)
