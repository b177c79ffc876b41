"""How a channel changes from slot to slot, and how fast it is seen to."""

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.posterior import Posterior

FASTEST = 2.4  # the first zero of J0, where slots count as independent
_SLOWEST = 1e-3
_FIRST_TRIES = (0.004, 0.02, 0.07, 0.2, 0.5, 1.2, FASTEST)
_STEP = 1.8  # between later tries; each costs a factorisation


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


def likeliest_doppler(posterior: Posterior, y: Tensor, last: Tensor) -> Tensor:
    """The Doppler [B] under which y [B, R, n] is most likely, near `last` [B] unless that is 0."""
    slots, known = posterior.live.shape[1], last > 0
    near = [last / _STEP, last, last * _STEP]
    tries = torch.stack(near, 1)
    if not known.all():
        padded = torch.stack(near + [last] * (len(_FIRST_TRIES) - 3), 1)
        tries = padded.where(known[:, None], last.new_tensor(_FIRST_TRIES))
    tries, costs = tries.clamp(_SLOWEST, FASTEST), []
    for doppler in tries.unbind(1):
        posterior.factor(time_kernel(doppler, slots))
        costs.append(posterior.cost(y)[0])
    cost = torch.stack(costs, 1)
    low, middle, high = cost[:, :3].unbind(1)
    bend = low + high - 2 * middle
    steps = torch.where(bend > 0, (low - high) / (2 * bend), 2 * (low - high).sign()).clamp(-1, 2)
    best = tries.gather(1, cost.argmin(1, keepdim=True))[:, 0]
    return torch.where(known, last * _STEP**steps, best).clamp(_SLOWEST, FASTEST)
