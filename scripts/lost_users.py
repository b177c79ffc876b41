"""Counts users who are lost while the default estimator reports that they are not.

Lost means an NMSE above -0.5 dB, with a reported error more than 4 dB better. Pilots are 5% of
2,048 subcarriers, drawn anew for every ten users. UMa needs the extra 'sionna'.
Usage: python scripts/lost_users.py "UMa, 5%" 5000, or another kind of the suite
"""

import sys
from dataclasses import replace

import torch

import torchcsi as tc
from torchcsi.benchmark.kinds import STANDARD, SYNTHETIC
from torchcsi.tensors import energy, seeded

kind, users = replace((SYNTHETIC | STANDARD)[sys.argv[1]], pilots=102), int(sys.argv[2])
estimator, real, reported = tc.Auto(array=kind.array), [], []
for block in range(users // 10):
    response, y, pilots = kind.problem(10, seeded(100, block))
    found, _ = estimator.diagnose(y, tc.PilotOperator(pilots, kind.num_taps))
    assert found.error_var is not None
    power = energy(response, 3)
    real.append(energy(found.frequency_response(kind.num_subcarriers) - response, 3) / power)
    reported.append(found.error_var[:, 0] * kind.num_subcarriers / power)
real_db, reported_db = (10 * torch.cat(x).log10() for x in (real, reported))
lost = real_db > -0.5
print(f"{int(lost.sum())} of {len(lost)} users are above -0.5 dB, the worst at {real_db.max():.1f}")
print(f"{int((lost & (reported_db < real_db - 4)).sum())} of those report more than 4 dB better")
