"""Fits the constants of the two rules in `estimators/offgrid/powers.py`, by a coordinate search.

The score is the mean NMSE in dB over the suite's kinds that are not held out, on a seed that no
figure uses. It needs the extra 'sionna'. Usage: python scripts/fit_rule.py FROM_COLD|REFINING
"""

import sys
from dataclasses import replace
from statistics import fmean

import torchcsi as tc
from torchcsi.benchmark.kinds import STANDARD, SYNTHETIC
from torchcsi.estimators.offgrid import powers
from torchcsi.tensors import seeded

USERS, SEED = 10, 2
STEPS = {"relaxation": 0.2, "marginal": 0.2, "shrink": 0.2, "lift": 0.3, "loud_lift": 2.0}
STEPS |= {"floor": 0.3, "smoothing": 0.05, "separating": 0.04}

name = sys.argv[1]
estimator = {"FROM_COLD": tc.AngleDelay, "REFINING": tc.LearnedEstimator}[name]
# The paper's channel has no angles, so these constants play no part in it.
kinds = [x for key, x in (SYNTHETIC | STANDARD).items() if not x.held_out and "paper" not in key]
problems = [kind.problem(USERS, seeded(SEED, number)) for number, kind in enumerate(kinds)]


def score(rule: powers.StepRule) -> float:
    setattr(powers, name, rule)
    errors = []
    for kind, (response, y, pilots) in zip(kinds, problems, strict=True):
        found = estimator(array=kind.array)(y, tc.PilotOperator(pilots, kind.num_taps))
        errors.append(tc.nmse_db(found.response, response))
    return fmean(errors)


best = getattr(powers, name)
least = score(best)
print(f"{least:.2f} dB: {best}", flush=True)
for constant, step in STEPS.items():
    for change in (step, -step):
        start = least
        while (value := round(getattr(best, constant) + change, 2)) >= 0:
            if (found := score(rule := replace(best, **{constant: value}))) > least - 0.01:
                break
            best, least = rule, found
            print(f"{least:.2f} dB: {best}", flush=True)
        if least < start:
            break
