"""Times the off-grid estimators against the angle-delay of release 1c948b6, on the same draws.

They take turns, and each one's quickest call counts.
Run it in a git checkout, with the extra 'sionna'.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torchcsi as tc
from torchcsi.channels.sionna import SionnaSource

USERS, TURNS = 48, 3
TIMED = """
import sys, time, torch, torchcsi as tc
h, y, index, symbols = torch.load(sys.argv[1], weights_only=True)
estimator, theta = eval(sys.argv[2]), tc.PilotOperator(tc.Pilots(index, symbols, 2048), 64)
estimator(y[:1], theta)
start = time.perf_counter()
found = estimator(y, theta)
print((time.perf_counter() - start) / len(y), tc.nmse_db(found.response, h))
"""


def timed(path: Path, folder: str, call: str) -> tuple[float, ...]:
    """Seconds a channel, and the NMSE in dB, of the torchcsi in `folder`."""
    printed = subprocess.check_output([sys.executable, "-c", TIMED, path, call], cwd=folder)
    return tuple(map(float, printed.split()))


root, rng = Path(__file__).parent.parent, torch.Generator().manual_seed(100)
h = SionnaSource(model="uma", array=tc.AntennaArray(2, 8, 2)).draw(0, USERS, 1, rng).values
with tempfile.TemporaryDirectory() as release:
    archive = subprocess.check_output(["git", "archive", "1c948b6", "torchcsi"], cwd=root)
    subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
    for count in (410, 205):
        pilots, path = tc.random_pilots(2048, count, 32, generator=rng), Path(release) / "draw.pt"
        y = tc.add_noise(tc.PilotOperator(pilots, 64).sample(h), 0.32, generator=rng)
        torch.save([h, y, pilots.subcarriers, pilots.symbols], path)
        calls = [
            (release, "tc.AngleDelay()"),
            (str(root), "tc.AngleDelay(array='2x8x2')"),
            (str(root), "tc.LearnedEstimator(array='2x8x2')"),
        ]
        turns = [[timed(path, *call) for call in calls] for _ in range(TURNS)]
        best = [min(column) for column in zip(*turns, strict=True)]
        for (_, call), (seconds, nmse) in zip(calls, best, strict=True):
            speed = f"{1e3 * seconds:.0f} ms, {best[0][0] / seconds:.1f} times the release's speed"
            print(f"{count} pilots, {call}: {speed}, {nmse:.1f} dB", flush=True)
