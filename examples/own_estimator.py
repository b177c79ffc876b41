"""Compare your own estimator with the built-in ones, and plot the result."""

import torchcsi as tc


def strongest_taps(y, theta):
    """Pilots [..., P] to taps [..., ports, L]: a matched filter that keeps the strong taps."""
    taps = theta.adjoint(y) / theta.num_pilots
    power = taps.abs().square().sum(-2, keepdim=True)
    floor = power.median(-1, keepdim=True).values  # most taps are empty
    return taps * (power > 2 * floor)


results = tc.sweep("paper", ["s-cosamp", strongest_taps], overheads=[0.2, 0.4], trials=8, slots=1)
print(results)
results.plot().figure.savefig("own_estimator.png")
