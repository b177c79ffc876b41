"""How a channel changes from slot to slot, and the maximum likelihood estimate of how fast.

A Doppler is the largest Doppler shift, in radians per slot.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.exact import Exact
from torchcsi.estimators.offgrid.posterior import Posterior

FASTEST = 2.4  # the first zero of J0, where slots count as independent
_SLOWEST = 1e-3  # below which single precision cannot tell the slots apart


@dataclass(frozen=True)
class MotionTuning:
    """Chosen by hand; no script fits them.

    Attributes:
        first_dopplers: those that a UE's second slot tries. Each costs a factorisation.
        largest_step: of the Doppler's logarithm in one slot. A larger one follows a change of
            speed sooner, and the noise too.
        independent_exponent: the share (doppler/FASTEST)^this of the channel is new in each slot.
    """

    first_dopplers: tuple[float, ...] = (0.004, 0.02, 0.07, 0.2, 0.5, 1.2, FASTEST)
    largest_step: float = 1.0
    independent_exponent: int = 3


TUNING = MotionTuning()


def time_kernel(doppler: Tensor, num_slots: int) -> Tensor:
    """The correlations K [B, S, S] between slots, for `doppler` [B].

    They are Jakes', J0(doppler·lag). A UE's own Doppler spectrum is not quite Jakes', which
    matters more at speed. So a share that grows with the speed is independent from slot to slot.
    """
    slots = torch.arange(num_slots, device=doppler.device)
    lags = (slots[:, None] - slots).abs()
    shift = doppler.double()[:, None, None]
    independent_share = (shift / FASTEST) ** TUNING.independent_exponent
    kernel = (1 - independent_share) * torch.special.bessel_j0(shift * lags)
    return kernel.masked_fill(lags == 0, 1).to(doppler.dtype)


def first_doppler(posterior: Posterior, y: Tensor) -> Tensor:
    """The likeliest [B] of a few Dopplers for y [B, R, n]. The posterior must be factored anew."""
    candidates = y.real.new_tensor(TUNING.first_dopplers)
    costs = []
    for doppler in candidates:
        posterior.factor(time_kernel(doppler.expand(len(y)), posterior.num_slots))
        costs.append(posterior.likelihood(y).cost)
    return candidates[torch.stack(costs, 1).argmin(1)]


def likelier_doppler(posterior: Exact, alpha: Tensor, doppler: Tensor) -> Tensor:
    """`doppler` [B] after one step of Newton's method on its logarithm.

    The posterior must be factored under `doppler`, and have given α [B, R, n].
    """
    nudge = 1e-2
    faster = time_kernel(doppler.double() * (1 + nudge), posterior.num_slots)
    slower = time_kernel(doppler.double() * (1 - nudge), posterior.num_slots)
    kernel_slope = ((faster - slower) / (2 * nudge)).to(doppler.dtype)
    step = posterior.newton_step(alpha, kernel_slope)
    step = step.clamp(-TUNING.largest_step, TUNING.largest_step)
    return (doppler * step.exp()).clamp(_SLOWEST, FASTEST)
