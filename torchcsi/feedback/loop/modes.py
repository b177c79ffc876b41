"""A Doppler shift for each path, and a basis in which each vector has a shift of its own.

A path's Doppler shift is proportional to the carrier frequency, so the uplink shows the
downlink's. An eigenvector of the covariance mixes paths of all shifts, and so fades as fast as the
whole channel. A mode gathers the paths with similar shifts, and can be predicted for much longer.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.motion import FASTEST
from torchcsi.feedback.loop.space import Eigenbasis
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2


class Modes(NamedTuple):
    """The filter's basis, for one UE or with a first axis of UEs.

    Attributes:
        basis: [K, C], of unit norm.
        strengths: [K], the power on each vector.
        measured: [3, K], the correlation at lags 0, 1 and 2 of the paths whose shift is known.
    """

    basis: Tensor
    strengths: Tensor
    measured: Tensor


class PathDopplers(NamedTuple):
    """The Doppler spectra of W plane waves, in radians per slot on the downlink.

    Attributes:
        places: [W], on the flattened grid of waves.
        shift: [W], apart from the rotation that all waves share, which the UE removes.
        spread: [W], the width of Jakes' spectrum about that shift.
    """

    places: Tensor
    shift: Tensor
    spread: Tensor


def pulse_pair(places: Tensor, gains: Tensor, noise: Tensor, carrier_ratio: float) -> PathDopplers:
    """The pulse-pair estimate, from each wave's correlation rho between consecutive soundings.

        shift = arg(rho) / carrier_ratio
        spread = 2·√(1 - |rho|) / carrier_ratio,  since J0(x) is about 1 - x²/4

    Args:
        places: [W], of the waves.
        gains: [pairs, 2, Q, W], on the uplink in a slot and in the one before.
        noise: the variance of a gain's noise.
        carrier_ratio: the uplink's carrier frequency over the downlink's.
    """
    products = (gains[:, 0] * gains[:, 1].conj()).mean(1)
    power = abs2(gains).mean((0, 1, 2))
    signal = (power - noise).maximum(0.3 * power).clamp(min=1e-20)
    # Each sounding has a phase of its own, which all its waves share. The loop alternates between
    # estimating those phases and estimating the correlations.
    rho = torch.ones_like(products[0])
    for _ in range(2):
        common_phase = (products @ rho.conj()).sgn()
        rho = (products * common_phase.conj()[:, None]).mean(0) / signal
    shift = rho.angle() / carrier_ratio
    spread = TUNING.path_spread_share * 2 * (1 - rho.abs()).clamp(min=0).sqrt() / carrier_ratio
    spread = (spread.square() + TUNING.least_path_spread**2).sqrt()
    return PathDopplers(places, shift, spread.clamp(max=FASTEST))


def plain_modes(eigenbasis: Eigenbasis) -> Modes:
    """The eigenvectors themselves, where no path's Doppler shift is known."""
    measured = eigenbasis.vectors.new_zeros(3, len(eigenbasis.values))
    return Modes(eigenbasis.vectors, eigenbasis.values, measured)


def doppler_modes(eigenbasis: Eigenbasis, waves: Tensor, dopplers: PathDopplers) -> Modes:
    """Modes with the same covariance as `eigenbasis`, whose gains turn at distinct rates.

    Let S [K, W] hold each wave's part in each whitened eigenvector. Any rotation of whitened
    gains leaves them independent. This takes the one that diagonalises S·diag(shift)·Sᴴ.

    Args:
        waves: [W, C], the coefficients of the waves of `dopplers`, times their amplitudes.
    """
    amplitudes = eigenbasis.values.sqrt()[:, None]
    parts = eigenbasis.vectors.conj() @ waves.T / amplitudes
    rotation = torch.linalg.eigh((parts * dopplers.shift) @ parts.mH).eigenvectors
    modes = rotation.T @ (amplitudes * eigenbasis.vectors)
    strengths = abs2(modes).sum(1)

    # A mode's correlation is that of the waves, weighted by their shares of its power.
    shares = abs2(rotation.mH @ parts)
    shares = shares / shares.sum(1, keepdim=True).clamp(min=1)
    lags = torch.arange(3, device=waves.device)[:, None]
    jakes = torch.special.bessel_j0(lags * dopplers.spread)
    wave_correlations = jakes * torch.exp(1j * lags * dopplers.shift)
    measured = wave_correlations @ shares.T.to(waves.dtype)
    return Modes(modes / strengths.sqrt()[:, None], strengths, measured)
