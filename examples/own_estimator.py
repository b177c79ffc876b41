"""Compare your own estimator with the built-in ones, and plot the result."""

import torchcsi as tc


def strongest_taps(y, theta):
    taps = theta.adjoint(y) / theta.num_pilots
    power = taps.abs().square().sum(-2, keepdim=True)
    return taps * (power > 2 * power.median(-1, keepdim=True).values)


results = tc.sweep("paper", ["s-cosamp", strongest_taps], overheads=[0.2, 0.4], trials=8, slots=1)
print(results)
results.plot().figure.savefig("own_estimator.png")
