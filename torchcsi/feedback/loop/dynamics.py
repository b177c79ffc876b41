"""How the gain on each basis vector changes from slot to slot."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.motion import FASTEST
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2, energy

_SLOWEST = 0.01  # radians per slot


class Autoregression(NamedTuple):
    """g[t] = a1·g[t-1] + a2·g[t-2] + w[t]. All fields are [B, K], in double precision.

    Attributes:
        rho1: the correlation of g[t] with g[t-1].
        innovation: the power of the white noise w, as a share of g's.
    """

    rho1: Tensor
    a1: Tensor
    a2: Tensor
    innovation: Tensor


def yule_walker(measured: Tensor, doppler: Tensor) -> Autoregression:
    """The second-order autoregression that has each gain's correlations at lags 1 and 2.

        a2 = (rho2 - rho1²) / (1 - |rho1|²)
        a1 = rho1 - a2·conj(rho1)

    Args:
        measured: [B, 3, K], the correlation at lags 0, 1 and 2 of the paths whose own Doppler
            shift is known. Lag 0 is their share of the power.
        doppler: [B], in radians per slot. The other paths have Jakes' correlation, J0(doppler·lag).
    """
    lags = torch.arange(1, 3, device=doppler.device)
    jakes = torch.special.bessel_j0(doppler.double()[:, None] * lags)
    unmeasured_share = 1 - measured[:, :1]
    correlations = measured[:, 1:] + unmeasured_share * jakes[..., None]
    correlations = correlations / (1 + TUNING.correlation_loading)
    rho1 = correlations[:, 0]
    rho2 = correlations[:, 1]
    a2 = (rho2 - rho1.square()) / (1 - abs2(rho1))
    a1 = rho1 - a2 * rho1.conj()
    innovation = (1 - a1 * rho1.conj() - a2 * rho2.conj()).real
    return Autoregression(rho1, a1, a2, innovation)


def residual_memory(doppler: Tensor) -> Tensor:
    """The factor a [B] of the residual's first-order autoregression, r[t] = a·r[t-1] + w[t].

    It is the cube of Jakes' correlation at lag 1. The correlation itself would forget too slowly,
    since J0 falls with the square of the lag and a first-order model only with the lag.
    """
    jakes = torch.special.bessel_j0(doppler) / (1 + TUNING.correlation_loading)
    return jakes.clamp(min=0) ** 3


def adapted_doppler(doppler: Tensor, surprise: Tensor, newest: Tensor, smoothed: Tensor) -> Tensor:
    """The next Doppler spread [B] in radians per slot, as the reports show it.

    It rises if the reports' level is above the expected one, and falls if it is below. That alone
    cannot tell a still UE from one whose filter forgets too fast. So it is also drawn down to the
    spread ω that the estimates' own drift shows, by their correlation rho over some lag:

        (ω·lag)² / 2 ≈ 1 / |rho|² - 1

    Args:
        doppler: [B], the one in use.
        surprise: [B], the last report's level over the expected one.
        newest: [B, Q, C], the last estimate.
        smoothed: [B, Q, C], the exponentially weighted sum of those before it.
    """
    ratio = (surprise / TUNING.usual_surprise).clamp(1 / 3, 3)
    doppler = doppler * ratio**TUNING.doppler_step

    product = torch.linalg.vecdot(newest.flatten(1), smoothed.flatten(1))
    rho_squared = abs2(product) / (energy(newest, 2) * energy(smoothed, 2)).clamp(min=1e-20)
    mean_lag = 1 / (1 - TUNING.estimate_forgetting)
    drift = (2 * (1 / rho_squared.clamp(1e-9, 1) - 1)).sqrt() / mean_lag
    # One slot's drift is noisy, so the spread goes only halfway to it, on a logarithmic scale.
    halfway = (doppler * TUNING.drift_margin * drift).sqrt()
    return doppler.minimum(halfway).clamp(_SLOWEST, FASTEST)
