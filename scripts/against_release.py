"""Times S-CoSaMP, the main run, `Auto` and the reports against a release, in one sitting.

Usage, in a git checkout: python scripts/against_release.py COMMIT
"""

import subprocess
import sys
import tempfile
from functools import partial
from operator import truediv
from pathlib import Path
from statistics import median
from typing import Any

import torch
from releases import ROOT, release, seconds_in_turn, unpack

import torchcsi as tc
from torchcsi.benchmark.feedback import feedback_groups
from torchcsi.benchmark.kinds import ChannelKind, model
from torchcsi.benchmark.options import Workload
from torchcsi.sensing.reference_signals import csi_rs


def main_run(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "torchcsi", "nmse", "--out", out]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)


commit, rng = sys.argv[1], torch.Generator().manual_seed(100)
h = tc.MarkovChannel().sample(1024, 1, generator=rng)
pilots = tc.random_pilots(2048, 819, 32, generator=rng)
y = tc.add_noise(tc.PilotOperator(pilots, 64)(h), 2.048, generator=rng)
jobs = [partial(x.SCoSaMP(), y, x.PilotOperator(pilots, 64)) for x in (release(commit), tc)]
errors = " and ".join(f"{tc.nmse_db(job().channel, h):.3f}" for job in jobs)
ratio = median(map(truediv, *seconds_in_turn(jobs, 40)))
print(f"S-CoSaMP on 1,024 channels: {ratio:.2f} times as fast; NMSE {errors} dB", flush=True)
(then,), (now,) = seconds_in_turn([partial(main_run, x) for x in (unpack(commit), ROOT)], 1)
print(f"The paper's comparison: {then:.0f} s then and {now:.0f} s now, {then / now:.2f} times")


def uma(size: int, users: int, draw_pilots: Any) -> tuple[Any, ...]:
    return ChannelKind(model("uma"), "2x8x2", size, draw_pilots).problem(users, rng)


def estimate(package: Any, name: str, y: torch.Tensor, pilots: tc.Pilots) -> None:
    sent = package.Pilots(pilots.subcarriers, pilots.symbols, pilots.num_subcarriers)
    getattr(package, name)(array="2x8x2")(y, package.PilotOperator(sent, 64))


old, (_, *few), (_, *carrier) = release(commit), uma(2048, 24, 410), uma(3276, 6, csi_rs)
cases: list[Any] = [
    (old, "Auto", *few),
    (tc, "Auto", *few),
    (old, "AngleDelay", *few),
    (tc, "Auto", *carrier),
]
times = [min(x) for x in seconds_in_turn([partial(estimate, *x) for x in cases], 3)]
print(f"Auto at 410 pilots: {times[0] / times[1]:.1f} times as fast")
print(f"CSI-RS on 273 blocks: {4 * times[3] / times[2]:.1f} times its angle-delay at 410 pilots")

(reports,) = feedback_groups(Workload(seed=100), torch.device("cpu"))
slots = tc.draw_channels("uma", 16, 12, generator=rng, array="2x8x2", num_subcarriers=624)
released = old.Encoder("etype2", "2x8x2", 13, 279).step
jobs = [partial(case.run, 16) for case in reports.cases]
unit, *times = map(min, seconds_in_turn([lambda: [*map(released, slots.unbind(1))], *jobs], 3))
for case, seconds in zip(reports.cases, times, strict=True):
    print(f"{case.label}: {seconds / case.slots / (unit / 12):.3f} times its eType II encoder")
