"""Runs the default estimator on one slot of every kind of channel.

It prints the NMSE in dB: the mean, the worst UE's, and what the estimator reported. It needs the
extra 'sionna'. Usage: python scripts/suite.py [FILE AXES ARRAY N SPACING_HZ]...
"""

import sys
import warnings

import torchcsi as tc
from torchcsi.benchmark.kinds import STANDARD, SYNTHETIC, of_file
from torchcsi.tensors import abs2, seeded

USERS = 24
SEED = 100

warnings.simplefilter("ignore")
kinds = SYNTHETIC | STANDARD
for start in range(1, len(sys.argv), 5):
    kinds[sys.argv[start].rpartition("/")[2]] = of_file(*sys.argv[start : start + 5])
print("| kind | held out | mean | worst UE | reported |\n" + "|---" * 5 + "|")
for number, (name, kind) in enumerate(kinds.items()):
    response, y, pilots = kind.problem(USERS, seeded(SEED, number))
    found = tc.Auto(array=kind.array)(y, tc.PilotOperator(pilots, kind.num_taps))
    assert found.error_var is not None
    estimate = found.frequency_response(kind.num_subcarriers)
    worst = max(tc.nmse_db(*pair) for pair in zip(estimate, response, strict=True))
    reported = 10 * (found.error_var.sum() / abs2(response).mean(-1).sum()).log10()
    figures = [f"{x:.1f}" for x in (tc.nmse_db(estimate, response), worst, reported)]
    print("|", " | ".join([name, "yes" * kind.held_out, *figures]), "|", flush=True)
