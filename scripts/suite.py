"""Runs the default estimator on every kind of channel, beside each release's best estimator.

It prints the NMSE in dB: the mean, the worst user, and what the estimator reported. It needs a git
checkout and the extra 'sionna'. Usage: python scripts/suite.py [FILE AXES ARRAY N SPACING_HZ]...
"""

import contextlib
import sys
import warnings
from typing import Any

from releases import release
from torch import Tensor

import torchcsi as tc
from torchcsi.benchmark.kinds import STANDARD, SYNTHETIC, ChannelKind, of_file
from torchcsi.tensors import abs2, seeded

USERS, SEED = 24, 100


def best_of(package: Any, kind: ChannelKind, response: Tensor, y: Tensor, pilots: tc.Pilots) -> str:
    """Told nothing but the array, where the release takes one."""
    try:
        old = package.Pilots(pilots.subcarriers, pilots.symbols, pilots.num_subcarriers)
    except package.InputError:
        return "refuses"
    theta, errors = package.PilotOperator(old, kind.num_taps), {}
    told = {"array": kind.array} if hasattr(package, "AntennaArray") else {}
    for name in ("SCoSaMP", "AngleDelay", "LearnedEstimator"):
        with contextlib.suppress(AttributeError, package.InputError):
            found = getattr(package, name)(**({} if name == "SCoSaMP" else told))(y, theta)
            errors[name] = tc.nmse_db(found.frequency_response(kind.num_subcarriers), response)
    name = min(errors, key=errors.__getitem__)
    return f"{errors[name]:.1f} {name}"


warnings.simplefilter("ignore")
kinds, releases = SYNTHETIC | STANDARD, [release(x) for x in ("1c948b6", "55827ee")]
for start in range(1, len(sys.argv), 5):
    kinds[sys.argv[start].rpartition("/")[2]] = of_file(*sys.argv[start : start + 5])
print("| kind | held out | mean | worst | reported | 1c948b6 | 55827ee |\n" + "|---" * 7 + "|")
for number, (name, kind) in enumerate(kinds.items()):
    response, y, pilots = kind.problem(USERS, seeded(SEED, number))
    found = tc.Auto(array=kind.array)(y, tc.PilotOperator(pilots, kind.num_taps))
    assert found.error_var is not None
    estimate = found.frequency_response(kind.num_subcarriers)
    worst = max(tc.nmse_db(*pair) for pair in zip(estimate, response, strict=True))
    reported = 10 * (found.error_var.sum() / abs2(response).mean(-1).sum()).log10()
    figures = [f"{x:.1f}" for x in (tc.nmse_db(estimate, response), worst, reported)]
    rivals = [best_of(package, kind, response, y, pilots) for package in releases]
    print("|", " | ".join([name, "yes" * kind.held_out, *figures, *rivals]), "|", flush=True)
