"""Checks that more pilots and more slots never make the off-grid estimators worse.

Each row streams eight slots of walking UEs at 20 dB SNR. Fewer pilots are always the first ones of
more, with the same noise, so the rows are paired. Above one pilot per subcarrier they take further
OFDM symbols. The script fails if the NMSE of the first or of the last slot rises by more than
0.2 dB from one row to the next. It needs the extra 'sionna'.
"""

import argparse
import sys

import numpy as np
import torch
from torch import Tensor

import torchcsi as tc
from torchcsi.tensors import complex_normal, seeded

SUBCARRIERS = 624
PORTS = 32
SLOTS = 8
NOISE_VAR = PORTS / 100
ALLOWED_RISE_DB = 0.2
ARRAYS = {"uma": "2x8x2", "cdl-c": "1x32x1"}
ESTIMATORS = {"learned": tc.LearnedEstimator, "angle-delay": tc.AngleDelay}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--channels", nargs="+", choices=ARRAYS, default=list(ARRAYS))
parser.add_argument("--estimator", choices=ESTIMATORS, default="learned")
parser.add_argument("--same-pilots", action="store_true", help="repeat the first slot's pilots")
parser.add_argument("--ues", type=int, default=6)
parser.add_argument("--seed", type=int, default=100)
parser.add_argument(
    "--pilots", nargs="+", type=int, default=[400, 416, 417, 832, 833, 1664, 1665, 3200, 9000]
)
flags = parser.parse_args()


def all_pilots(slot: int) -> tc.Pilots:
    """Whole OFDM symbols of pilots, each in random order, enough for the largest count."""
    rng = seeded(flags.seed, 1, 0 if flags.same_pilots else slot)
    subcarriers = []
    symbols = []
    for _ in range(max(flags.pilots) // SUBCARRIERS + 1):
        subcarriers.append(torch.randperm(SUBCARRIERS, generator=rng))
        symbols.append(tc.random_pilots(SUBCARRIERS, SUBCARRIERS, PORTS, generator=rng).symbols)
    return tc.Pilots(torch.cat(subcarriers), torch.cat(symbols), SUBCARRIERS)


def stream(response: Tensor, array: str, count: int) -> list[float]:
    """The NMSE in dB of each slot of `response` [UEs, slots, ports, subcarriers]."""
    estimator = ESTIMATORS[flags.estimator](array=array)
    state = None
    errors = []
    for slot, channel in enumerate(response.unbind(1)):
        pilots = all_pilots(slot)
        noise = complex_normal((len(channel), len(pilots.subcarriers)), seeded(flags.seed, 2, slot))
        theta = tc.PilotOperator(pilots[:count], num_taps=24)
        y = theta.sample(channel) + NOISE_VAR**0.5 * noise[:, :count]
        estimate, state = estimator.step(y, theta, state)
        errors.append(tc.nmse_db(estimate.frequency_response(SUBCARRIERS), channel))
    return errors


worst_rise = -np.inf
for name in flags.channels:
    response = tc.draw_channels(
        name,
        flags.ues,
        SLOTS,
        generator=seeded(flags.seed, 0),
        array=ARRAYS[name],
        num_subcarriers=SUBCARRIERS,
        speed=0.83,
        slot_seconds=5e-3,
    )
    rows = []
    for count in flags.pilots:
        rows.append(stream(response, ARRAYS[name], count))
        print(f"{name}, {count:4} pilots:", *(f"{error:6.2f}" for error in rows[-1]), flush=True)
    rises = np.diff(np.array(rows)[:, [0, -1]], axis=0)
    worst_rise = max(worst_rise, rises.max(initial=-np.inf))
print(f"The largest rise with more pilots is {worst_rise:.2f} dB.")
sys.exit(int(worst_rise > ALLOWED_RISE_DB))
