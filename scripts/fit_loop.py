"""Scores the closed loop with each of its fitted constants a third lower and a half higher.

It runs 32 UMa users on a seed that no figure uses, and needs the extra 'sionna'.
"""

import torchcsi as tc
from torchcsi.feedback.loop import kalman, priors, station

for module, name, scheme in (
    (priors, "SPARE_POWER", "loop"),
    (station, "DOPPLER_MARGIN", "loop"),
    (station, "USUAL_LEVEL", "loop-without-uplink"),
    (station, "OWN_FLOOR", "loop-without-uplink"),
    (kalman, "LEARNING_RATE", "loop-without-uplink"),
):
    shipped = getattr(module, name)
    for value in (shipped / 1.5, shipped * 1.5, shipped):
        setattr(module, name, value)
        options = {"bits": 62, "speeds": 3, "ahead": 0, "echo_overheads": [], "seed": 1}
        row = tc.compare_codecs("uma", scheme, **options).rows()[0]  # type: ignore[arg-type]
        print(f"{name} = {value:.3g}: SGCS {row['sgcs']:.3f}", flush=True)
