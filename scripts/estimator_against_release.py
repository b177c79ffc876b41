"""The off-grid estimators beside an earlier release's, on the same draws and in one process.

    accuracy  one slot of plain angle-delay on UMa and CDL-A to E, at 5, 10 and 20% overhead
    kinds     the same on the synthetic kinds of the suite, and on UMa at 0 and 30 dB SNR
    settled   the time of the learned estimator's settled slots, on 128 ports
    first     that of its first slot, on 32 ports

It needs a git checkout and the extra 'sionna'.
Usage: python scripts/estimator_against_release.py accuracy|kinds|settled|first COMMIT [UES]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from releases import release, seconds_in_turn
from torch import Tensor

import torchcsi as tc
from torchcsi.benchmark.kinds import STANDARD, SYNTHETIC, ChannelKind, model
from torchcsi.metrics.intervals import mean_interval, product_interval_db
from torchcsi.tensors import energy, seeded

SEED = 100


def operator(package: Any, pilots: tc.Pilots, num_taps: int) -> Any:
    own = package.Pilots(pilots.subcarriers, pilots.symbols, pilots.num_subcarriers)
    return package.PilotOperator(own, num_taps)


def compare_accuracy(old: Any, kinds: dict[str, ChannelKind], ues: int) -> None:
    for number, (name, kind) in enumerate(kinds.items()):
        response, y, pilots = kind.problem(ues, seeded(SEED, number))
        errors = []
        for package in (tc, old):
            theta = operator(package, pilots, kind.num_taps)
            found = package.AngleDelay(array=kind.array)(y, theta)
            errors.append(energy(found.response - response, 3).numpy())
        nmse = product_interval_db(errors[:1], [energy(response, 3).numpy()])
        gap = product_interval_db(errors[:1], errors[1:])
        print(f"{name}: {nmse.text(1)} dB, {gap.text(2)} dB above the release", flush=True)


def sgcs(estimate: Tensor, truth: Tensor) -> Tensor:
    """Per UE, of [UEs, ports, subcarriers] in 13 subbands."""
    directions = (tc.subband_directions(x[:, None], 13) for x in (estimate, truth))
    return tc.sgcs(*directions).reshape(len(truth), -1).mean(1)


def compare_settled_slots(old: Any, ues: int) -> None:
    """Slots 5 to 8 of walking UEs at 7 GHz and 5 dB SNR, on 416 fresh pilots."""
    band: dict[str, Any] = {
        "num_subcarriers": 624,
        "carrier_hz": 7e9,
        "speed": 0.83,
        "slot_seconds": 5e-3,
    }
    rng = seeded(SEED, 0)
    response = tc.draw_channels("uma", ues, 8, generator=rng, array="4x16x2", **band)
    packages = {"now": tc, "release": old}
    estimators = {name: one.LearnedEstimator(array="4x16x2") for name, one in packages.items()}
    states = dict.fromkeys(packages)
    seconds: dict[str, list[float]] = {name: [] for name in packages}
    scores: dict[str, list[Tensor]] = {name: [] for name in packages}
    for channel in response.unbind(1):
        pilots = tc.random_pilots(624, 416, 128, generator=rng)
        clean = tc.PilotOperator(pilots, 32).sample(channel)
        y = tc.add_noise(clean, tc.noise_variance(5, 128, 1), generator=rng)
        for name, package in packages.items():
            theta = operator(package, pilots, 32)
            start = time.process_time()
            found, states[name] = estimators[name].step(y, theta, states[name])
            seconds[name].append((time.process_time() - start) / ues)
            scores[name].append(sgcs(found.response, channel))

    settled = {name: torch.stack(scores[name][4:]).mean(0).numpy() for name in packages}
    for name in packages:
        times = " ".join(f"{1e3 * one:.0f}" for one in seconds[name])
        print(f"{name}: SGCS {mean_interval(settled[name]).text(3)}; ms per UE and slot: {times}")
    ratio = sum(seconds["now"][4:]) / sum(seconds["release"][4:])
    gain = mean_interval(settled["now"] - settled["release"])
    print(f"A settled slot takes {ratio:.3f} of the release's time; SGCS gains {gain.text(4)}.")


def compare_first_slots(old: Any, ues: int) -> None:
    kind = STANDARD["UMa, 20%"]
    response, y, pilots = kind.problem(ues, seeded(SEED, 1))
    errors = {}

    def job(package: Any) -> Callable[[], None]:
        estimator = package.LearnedEstimator(array=kind.array)

        def run() -> None:
            found = estimator(y, operator(package, pilots, kind.num_taps))
            errors[package is tc] = energy(found.response - response, 3).numpy()

        return run

    now, before = (min(times) for times in seconds_in_turn([job(tc), job(old)], turns=5))
    nmse = product_interval_db([errors[True]], [energy(response, 3).numpy()])
    gap = product_interval_db([errors[True]], [errors[False]])
    print(
        f"A first slot of 410 pilots takes {1e3 * now / ues:.0f} ms per UE, {now / before:.3f} of "
        f"the release's time. Its NMSE is {nmse.text(1)} dB, {gap.text(2)} dB above the release's."
    )


what = sys.argv[1]
earlier = release(sys.argv[2])
num_ues = int(sys.argv[3]) if len(sys.argv) > 3 else 16
if what == "accuracy":
    arrays = {"uma": "2x8x2"} | {f"cdl-{letter}": "1x32x1" for letter in "abcde"}
    standard = {
        f"{channel}, {count} pilots": ChannelKind(model(channel), array, 2048, count)
        for channel, array in arrays.items()
        for count in (102, 205, 410)
    }
    compare_accuracy(earlier, standard, num_ues)
elif what == "kinds":
    extremes = {name: STANDARD[name] for name in ("UMa, 0 dB", "UMa, 30 dB")}
    compare_accuracy(earlier, SYNTHETIC | extremes, num_ues)
elif what == "settled":
    compare_settled_slots(earlier, num_ues)
else:
    compare_first_slots(earlier, num_ues)
