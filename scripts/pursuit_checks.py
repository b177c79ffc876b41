"""The pursuit codec's time per report, and whether its two ends drift apart.

Usage:
    python scripts/pursuit_checks.py speed
    python scripts/pursuit_checks.py drift [OTHER_PYTHON]

`drift` encodes 1,000 reports here. Another process decodes them without vector instructions,
under OTHER_PYTHON if that is given.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchcsi as tc

ROOT = Path(__file__).parent.parent
SETTINGS: dict[str, Any] = {"array": "2x8x2", "subbands": 13, "rank": 2}
DRIFT_BITS = 124
OTHER_ARITHMETIC = {
    "ATEN_CPU_CAPABILITY": "default",
    "MKL_CBWR": "COMPATIBLE",
    "PYTHONPATH": str(ROOT),
}


def dense_urban(users: int, slots: int) -> torch.Tensor:
    """Eigenvectors [users, slots, 2 layers, 13 subbands, 32 ports]."""
    band: dict[str, Any] = {"num_subcarriers": 52, "subcarrier_spacing": 180e3}
    generator = torch.Generator().manual_seed(100)
    response = tc.draw_channels("dense-urban", users, slots, generator=generator, **band)
    return tc.subband_directions(response, 13, rank=2)


def speed() -> None:
    """CPU time to encode and decode a report of two layers, with the codecs taking turns."""
    layers = dense_urban(32, 4)
    for users in (32, 8, 1):
        for bits in (62, 111, 279):
            codecs = ("pursuit", "predictive")
            encoders = [tc.Encoder(codec, bits=2 * bits, **SETTINGS) for codec in codecs]
            decoders = [tc.Decoder(codec, bits=2 * bits, **SETTINGS) for codec in codecs]
            seconds = np.zeros((layers.shape[1], len(codecs)))
            for slot, index in np.ndindex(seconds.shape):
                start = time.process_time()
                decoders[index].step(encoders[index].encode(layers[:users, slot]))
                seconds[slot, index] = (time.process_time() - start) / users
            parts = []
            for name, (ours, rival) in (("first", seconds[0]), ("later", seconds[1:].mean(0))):
                parts.append(f"{name} {1e3 * ours:5.1f} ms, {ours / rival:.1f} times")
            print(f"{users:2} UEs, {bits:3} bits per layer:", "; ".join(parts), flush=True)


def drift(python: str) -> None:
    layers = dense_urban(2, 1000)
    encoder = tc.Encoder("pursuit", bits=DRIFT_BITS, **SETTINGS)
    reports = []
    own: list[Any] = []
    for wanted in layers.unbind(1):
        reports.append(encoder.encode(wanted))
        if len(reports) % 50 == 0:
            own.append(encoder.reconstruction)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "reports.npy"
        np.save(path, torch.stack(reports).numpy())
        command = [python, __file__, "decode", str(path)]
        subprocess.run(command, env=os.environ | OTHER_ARITHMETIC, check=True)
        other = torch.from_numpy(np.load(path))[49::50]
    wanted = layers[:, 49::50, 0].transpose(0, 1)
    at_ue = tc.sgcs(torch.stack(own), wanted)
    at_gnb = tc.sgcs(other, wanted)
    print(f"Encoded with PyTorch {torch.__version__} and NumPy {np.__version__}")
    print(
        f"SGCS of every 50th report: {at_ue.mean():.6f} at the UE, {at_gnb.mean():.6f} at the gNB"
    )
    print(f"The largest difference in SGCS is {(at_ue - at_gnb).abs().max():.1e}")


def decode(path: Path) -> None:
    """Replace the reports in `path` by the first layer of each."""
    decoder = tc.Decoder("pursuit", bits=DRIFT_BITS, **SETTINGS)
    directions = [decoder.step(report) for report in torch.from_numpy(np.load(path))]
    np.save(path, torch.stack(directions).numpy())
    print(
        f"Decoded with PyTorch {torch.__version__} and NumPy {np.__version__},",
        f"instructions {torch.backends.cpu.get_cpu_capability()},",
        f"{torch.get_num_threads()} threads",
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["speed"]:
            speed()
        case ["drift", *python]:
            drift(python[0] if python else sys.executable)
        case ["decode", path]:
            decode(Path(path))
        case _:
            sys.exit(__doc__)
