"""How a channel changes from slot to slot, and the maximum likelihood estimate of how fast.

A Doppler is the largest Doppler shift, in radians per slot.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.posterior import Posterior

FASTEST = 2.4  # the first zero of J0, where slots count as independent
SLOWEST = 1e-3  # below which single precision cannot tell the slots apart


@dataclass(frozen=True)
class MotionTuning:
    """Chosen by hand; no script fits them.

    Attributes:
        first_dopplers: those that a UE's second slot tries. Each costs a factorisation.
        largest_step: of the Doppler's logarithm in one slot. A larger one follows a change of
            speed sooner, and the noise too.
        independent_exponent: the share (doppler/FASTEST)^this of the channel is new in each slot.
        damping: the damping ratio of `Oscillator`. From 0.1 to 0.7 it changes little on UMa.
    """

    first_dopplers: tuple[float, ...] = (0.004, 0.02, 0.07, 0.2, 0.5, 1.2, FASTEST)
    largest_step: float = 1.0
    independent_exponent: int = 3
    damping: float = 0.3


TUNING = MotionTuning()


def time_kernel(doppler: Tensor, num_slots: int) -> Tensor:
    """The correlations K [B, S, S] between slots, for `doppler` [B].

    They are Jakes', J0(doppler·lag). A UE's own Doppler spectrum is not quite Jakes', which
    matters more at speed. So a share that grows with the speed is independent from slot to slot.
    """
    slots = torch.arange(num_slots, device=doppler.device)
    lags = (slots[:, None] - slots).abs()
    shift = doppler.double()[:, None, None]
    kernel = _lasting_share(shift) * torch.special.bessel_j0(shift * lags)
    return kernel.masked_fill(lags == 0, 1).to(doppler.dtype)


def _lasting_share(doppler: Tensor) -> Tensor:
    return 1 - (doppler / FASTEST) ** TUNING.independent_exponent


def slope_variance(doppler: Tensor) -> Tensor:
    """The variance of a unit gain's change per slot: the mean square shift of Jakes' spectrum."""
    return doppler.square() / 2


class Oscillator(NamedTuple):
    """How a gain and its slope move on by one slot: as a damped oscillator driven by white noise.

    It obeys x'' + 2ζ·ω₀·x' + ω₀²·x = noise, and ω₀² is the `slope_variance`. So its correlation
    agrees with Jakes' at short lags.

    Attributes:
        transition: F [B, 2, 2].
        process_noise: Q [B, 2, 2] = Π - F·Π·Fᵀ, which keeps the covariance at Π = diag(1, ω₀²).
    """

    transition: Tensor
    process_noise: Tensor

    @classmethod
    def of(cls, doppler: Tensor) -> "Oscillator":
        """For a `doppler` [B] above zero."""
        shift = doppler.double()  # Q is a small difference of numbers near one
        natural = slope_variance(shift).sqrt()
        decay = TUNING.damping * natural
        frequency = natural * math.sqrt(1 - TUNING.damping**2)
        cos = frequency.cos()
        sin = frequency.sin() / frequency
        entries = [cos + decay * sin, sin, -natural.square() * sin, cos - decay * sin]
        transition = torch.stack(entries, 1) * (_lasting_share(shift) * (-decay).exp())[:, None]
        transition = transition.view(-1, 2, 2)

        stationary = torch.stack([torch.ones_like(shift), natural.square()], 1).diag_embed()
        process_noise = stationary - transition @ stationary @ transition.mT
        return cls(transition.to(doppler.dtype), process_noise.to(doppler.dtype))


def first_doppler(posterior: Posterior, y: Tensor) -> Tensor:
    """The likeliest [B] of a few Dopplers for y [B, R, n].

    This leaves the posterior factored under the last one tried, so the caller must factor it again.
    """
    candidates = y.real.new_tensor(TUNING.first_dopplers)
    costs = []
    for doppler in candidates:
        posterior.factor(time_kernel(doppler.expand(len(y)), posterior.num_slots))
        costs.append(posterior.likelihood(y).cost)
    return candidates[torch.stack(costs, 1).argmin(1)]


def likelier_doppler(posterior: Posterior, alpha: Tensor, doppler: Tensor) -> Tensor:
    """`doppler` [B] after one step of Newton's method on its logarithm.

    The posterior must be factored under `doppler`, and have given α [B, R, n].
    """
    nudge = 1e-2
    faster = time_kernel(doppler.double() * (1 + nudge), posterior.num_slots)
    slower = time_kernel(doppler.double() * (1 - nudge), posterior.num_slots)
    kernel_slope = ((faster - slower) / (2 * nudge)).to(doppler.dtype)
    step = posterior.newton_step(alpha, kernel_slope)
    step = step.clamp(-TUNING.largest_step, TUNING.largest_step)
    return (doppler * step.exp()).clamp(SLOWEST, FASTEST)
