"""Writes reports under each of two environments, and decodes them under both.

Usage: python scripts/across_versions.py OTHER_PYTHON, which has the oldest declared packages
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
VERSIONS = "import numpy, scipy, torch; print(*(x.__version__ for x in (numpy, scipy, torch)))"


def torchcsi(python: str, *words: object) -> None:
    command = [python, "-m", "torchcsi", *map(str, words)]
    subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.DEVNULL)


random, pythons = np.random.default_rng(100), (sys.executable, sys.argv[1])
angle, delay, doppler = random.uniform(-1, 1, (3, 24, 12, 1, 1, 1, 1))
slot, _, port, tone = np.ogrid[:40, :1, :32, :156]
waves = np.exp(1j * (0.2 * doppler * slot + 3 * angle * port + 0.1 * delay * tone))
gains = random.normal(size=(24, 12, 1, 2, 1, 1, 2)) @ [1, 1j]
for python in pythons:
    print(
        "NumPy, SciPy and PyTorch:",
        subprocess.check_output([python, "-c", VERSIONS], text=True).strip(),
    )
with tempfile.TemporaryDirectory() as name:
    channels, reports, out = (Path(name) / x for x in ("h.npy", "reports.npz", "w.npz"))
    np.save(channels, (gains * waves).sum(1).astype(np.complex64))
    flags = (
        "--axes",
        "batch,slot,receive,antenna,subcarrier",
        "--array",
        "1x16x2",
        "--out",
        reports,
    )
    for codec in ("predictive --bits 62", "predictive --bits 279", "etype2-4 --rank 2"):
        for number, writer in enumerate(pythons, 1):
            torchcsi(writer, "encode", channels, *flags, "--codec", *codec.split())
            found = []
            for reader in pythons:
                torchcsi(reader, "decode", reports, "--out", out)
                found.append(np.load(out)["precoder"])
            # The decoder's last step, a division by the norm, is in single precision.
            apart = abs(found[0] - found[1]).max()
            print(f"{codec}, written under environment {number}: {apart:.0e} apart", flush=True)
            assert apart < 1e-6
