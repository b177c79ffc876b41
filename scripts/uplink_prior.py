"""One downlink slot of 200 UMa users with their own sounding at 0 dB, another user's, or none.

With the argument `fit`, it scores the prior's constants a third lower and a half higher, on a seed
that no figure uses. With `unlike`, it tries other channels and soundings. With `many`, it takes
more pilots than are solved exactly.
It needs the extra 'sionna'.
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import torchcsi as tc
from torchcsi.estimators import uplink
from torchcsi.metrics.intervals import product_interval_db
from torchcsi.tensors import energy, seeded

RATIO, TONES = 1.91 / 2.1, torch.arange(0, 2048, 4)


def score(
    title: str,
    users: int,
    seed: int = 100,
    priors: tuple[str, ...] = ("own", "another's", "none"),
    counts: tuple[int, ...] = (51, 102),
    channel: str = "uma",
    array: str = "2x8x2",
    sounding_noise: float = 1.0,
    calibration_error: float = 0.0,
    snr_db: float = 20.0,
) -> None:
    estimator = tc.LearnedEstimator(array=array)
    errors: dict[tuple[int, str], list[float]] = {}
    for block in range(users // 10):
        rng = seeded(seed, block)
        pair: dict[str, Any] = {"carrier_ratio": RATIO, "calibration_error": calibration_error}
        H, U = tc.draw_channels(channel, 10, generator=rng, array=array, **pair)
        sounding = tc.add_noise(U[..., TONES], sounding_noise, generator=rng)
        own = tc.powers_from_uplink(sounding, TONES, RATIO, array, 2048)
        powers = {"own": own, "another's": own.roll(1, 0), "none": None}
        for count in counts:
            theta = tc.PilotOperator(tc.random_pilots(2048, count, 32, generator=rng), 64)
            y = tc.add_noise(theta.sample(H[:, 0]), 32 / 10 ** (snr_db / 10), generator=rng)
            for name in priors:
                found: Any = estimator.step(y, theta, powers=powers[name])[0].response
                error = energy(found - H[:, 0], 3) / energy(H, 4)
                errors.setdefault((count, name), []).append(float(error))
    for (count, name), values in errors.items():
        nmse = product_interval_db([np.array(values)], [np.ones(len(values))])
        print(f"{title}, {count / 2048:.1%} overhead, {name}: {nmse.text(1)} dB", flush=True)


if sys.argv[1:] == ["fit"]:
    for constant in ("noise_margin", "cluster_spread"):
        shipped = getattr(uplink.TUNING, constant)
        for value in (shipped / 1.5, shipped * 1.5, shipped):
            uplink.TUNING = replace(uplink.TUNING, **{constant: value})
            score(f"{constant} = {value:.3g}", 40, seed=1, priors=("own",))
elif sys.argv[1:] == ["unlike"]:
    both = ("own", "none")
    score("UMi 4x4x2", 40, priors=both, channel="umi", array="4x4x2")
    score("a sounding at -20 dB", 40, priors=both, sounding_noise=100)
    score("20° of phase error", 40, priors=both, calibration_error=20)
    score("more pilots", 40, counts=(410,))
    score("0 dB SNR", 40, counts=(102,), snr_db=0)
elif sys.argv[1:] == ["many"]:
    for snr in (20, 0):
        score(f"{snr} dB SNR", 10, priors=("own", "none"), counts=(1024,), snr_db=snr)
else:
    score("UMa", 200)
