"""How a channel changes from slot to slot, and how fast it is seen to."""

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.posterior import Dense, Posterior

FASTEST = 2.4  # the first zero of J0, where slots count as independent
_SLOWEST = 1e-3  # below which single precision cannot tell the slots apart
_FIRST_TRIES = (0.004, 0.02, 0.07, 0.2, 0.5, 1.2, FASTEST)  # each costs a factorisation
_LARGEST_STEP = 1.0  # nats a round; larger ones follow a change sooner, and the noise too


def time_kernel(doppler: Tensor, num_slots: int) -> Tensor:
    """Correlations [B, S, S] for `doppler` [B], the largest shift in radians a slot.

    They are Jakes', J0(doppler·lag). A user's own spectrum is not quite that, which matters
    more at speed, so a growing share is independent from slot to slot.
    """
    slots = torch.arange(num_slots, device=doppler.device)
    lags, speed = (slots[:, None] - slots).abs(), doppler.double()[:, None, None]
    fresh = (speed / FASTEST) ** 3
    kernel = (1 - fresh) * torch.special.bessel_j0(speed * lags)
    return kernel.masked_fill(lags == 0, 1).to(doppler.dtype)


def first_doppler(posterior: Posterior, y: Tensor) -> Tensor:
    """The likeliest of a few Dopplers [B] for y [B, R, n]."""
    tries, costs = y.real.new_tensor(_FIRST_TRIES), []
    for doppler in tries:
        posterior.factor(time_kernel(doppler.expand(len(y)), posterior.live.shape[1]))
        costs.append(posterior.cost(y)[0])
    return tries[torch.stack(costs, 1).argmin(1)]


def likelier_doppler(posterior: Dense, alpha: Tensor, doppler: Tensor) -> Tensor:
    """One step from `doppler` [B], under which the posterior is factored and gave α [B, R, n]."""
    slots, nudge = posterior.live.shape[1], 1e-2
    above, below = (time_kernel(doppler.double() * (1 + x), slots) for x in (nudge, -nudge))
    step = posterior.ascent(alpha, ((above - below) / (2 * nudge)).to(doppler.dtype))
    return (doppler * step.clamp(-_LARGEST_STEP, _LARGEST_STEP).exp()).clamp(_SLOWEST, FASTEST)
