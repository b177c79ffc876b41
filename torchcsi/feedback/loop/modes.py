"""A Doppler for each path: the filter's basis, turned so that each vector has one of its own.

A path turns at the same rate on both links, but for the carriers' ratio. An eigenvector of the
covariance mixes paths of all rates, and so fades as fast as the whole channel. A mode gathers the
paths that turn alike, and can be predicted for much longer.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.motion import FASTEST
from torchcsi.tensors import abs2

# `scripts/fit_loop.py` fits these.
SPREAD_SHARE = 0.7  # of the spread on the uplink, where a wave also picks up its neighbours
LEAST_SPREAD = 0.1  # radians a slot; the two links' common turns differ by about so much


class Dopplers(NamedTuple):
    """Of W waves, in radians a slot on the downlink.

    Attributes:
        places: [W], on the flattened grid of waves.
        shift: [W], against the turn that all waves share, which the reference removes.
        spread: [W], the width of Jakes' spectrum about that.
    """

    places: Tensor
    shift: Tensor
    spread: Tensor

    @classmethod
    def of(cls, places: Tensor, gains: Tensor, noise: Tensor, carrier_ratio: float) -> "Dopplers":
        """From the uplink's `gains` [pairs, 2, Q, W] in a slot and the last, and their `noise`."""
        products = (gains[:, 0] * gains[:, 1].conj()).mean(1)
        # Each sounding has a phase of its own. The second round finds it more exactly.
        lagged, power = torch.ones_like(products[0]), abs2(gains).mean((0, 1, 2))
        for _ in range(2):
            common = (products @ lagged.conj()).sgn()
            lagged = (products * common.conj()[:, None]).mean(0)
            lagged = lagged / (power - noise).maximum(0.3 * power).clamp(min=1e-20)
        # J0(x) is about 1 - x²/4.
        spread = SPREAD_SHARE * 2 * (1 - lagged.abs()).clamp(min=0).sqrt() / carrier_ratio
        spread = (spread.square() + LEAST_SPREAD**2).sqrt().clamp(max=FASTEST)
        return cls(places, lagged.angle() / carrier_ratio, spread)


def in_modes(
    basis: Tensor, strengths: Tensor, waves: Tensor, dopplers: Dopplers
) -> tuple[Tensor, Tensor, Tensor]:
    """The `basis`, `strengths` and `measured` of one user's `Belief`, with the same covariance.

    Args:
        basis: [K, C], eigenvectors with the eigenvalues `strengths` [K].
        waves: [W, C], each times the root of its power.
    """
    root = strengths.sqrt()[:, None]
    shares = basis.conj() @ waves.T / root
    turns = torch.linalg.eigh((shares * dopplers.shift) @ shares.mH).eigenvectors
    modes, shares = turns.T @ (root * basis), abs2(turns.mH @ shares)
    shares = shares / shares.sum(1, keepdim=True).clamp(min=1)
    lags = torch.arange(3)[:, None]
    jakes = torch.special.bessel_j0(lags * dopplers.spread)
    measured = (jakes * torch.exp(1j * lags * dopplers.shift)) @ (shares.T + 0j)
    strengths = abs2(modes).sum(1)
    return modes / strengths.sqrt()[:, None], strengths, measured
