"""Times S-CoSaMP and the paper's comparison against an earlier release, in one sitting.

Usage, in a git checkout: python scripts/against_release.py COMMIT
"""

import subprocess
import sys
import tempfile
from functools import partial
from operator import truediv
from pathlib import Path
from statistics import median

import torch
from releases import ROOT, release, seconds_in_turn, unpack

import torchcsi as tc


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
