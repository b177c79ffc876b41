"""How a 5G UE estimates its channel from CSI-RS: LMMSE interpolation over the band.

CSI-RS gives the UE one noisy value per port in every PRB (density 1) or in every other PRB
(density 0.5). The UE models each port's channel as a sum of paths on a grid of delays, with a
power delay profile p that all ports share. With F the paths' responses at the CSI-RS and F_band
those over the whole band, the linear minimum mean squared error (LMMSE) estimate from samples y is

    ĥ = F_band·diag(p)·Fᴴ·C⁻¹·y,    C = F·diag(p)·Fᴴ + σ²I.

The UE is not told p. It learns p from the samples by sparse Bayesian learning.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.checks import require
from torchcsi.tensors import abs2, phasors

DENSITIES = (1.0, 0.5)
"""CSI-RS per port and PRB."""


@dataclass(frozen=True)
class InterpolationTuning:
    """Chosen by hand; no script fits them.

    Samples every s subcarriers can tell delays apart only within a range of N/s taps. The two
    shares are of that range.

    Attributes:
        early_share: the part of the range that lies before delay zero.
        latest_mean_share: the latest mean delay that the UE accepts without moving its timing.
        rounds: of learning the power delay profile; each costs one linear solve.
        least_noise: a share of the received power, added to σ² so that C can always be inverted.
    """

    early_share: float = 0.1
    latest_mean_share: float = 0.4
    rounds: int = 3
    least_noise: float = 1e-5


TUNING = InterpolationTuning()


def interpolated(
    noisy: Tensor, values_per_prb: int, noise_var: float | Tensor, density: float = 1.0
) -> Tensor:
    """The UE's estimate [B, ..., M ports, N] of a channel, from CSI-RS in the middle of PRBs.

    Args:
        noisy: [B, ..., M ports, N], the channel plus noise over the whole band. The estimate is
            made from the values at the CSI-RS. The others serve only to set the UE's timing, which
            a real UE takes from its tracking reference signal.
        values_per_prb: how many of the N values lie in one PRB; 12 if they are subcarriers.
        noise_var: the noise variance of one value. A tensor gives one per row: its axes are the
            first ones of `noisy`, such as [B].
        density: 1 for CSI-RS in every PRB, 0.5 for CSI-RS in the even PRBs only.
    """
    require(density in DENSITIES, f"the density of CSI-RS must be 1 or 0.5, not {density}")
    spacing = round(values_per_prb / density)
    csi_rs = slice(values_per_prb // 2, None, spacing)
    if isinstance(noise_var, Tensor):
        noise_var = _per_row(noise_var, noisy)

    timing = _timing(noisy, spacing)
    synchronised = delayed(noisy, -timing)
    estimate = _lmmse(synchronised, csi_rs, noise_var)
    return delayed(estimate, timing)


def _per_row(noise_var: Tensor, noisy: Tensor) -> Tensor:
    """`noise_var` with as many axes as `noisy` [..., M, N], of which the last two have size one."""
    missing_axes = noisy.ndim - noise_var.ndim
    shape = (*noise_var.shape, *[1] * missing_axes)
    rows = (*noisy.shape[:-2], 1, 1)
    require(
        missing_axes >= 0
        and all(size in (1, full) for size, full in zip(shape, rows, strict=True)),
        f"noise_var {list(noise_var.shape)} must have one value per row of {list(rows[:-2])}",
    )
    return noise_var.to(noisy.real).reshape(shape)


def _timing(noisy: Tensor, spacing: int) -> Tensor:
    """The shift [..., 1] in taps that brings the mean delay into the range that CSI-RS resolves.

    The mean delay is read from the mean phase step between neighbouring values.
    """
    correlation = (noisy[..., 1:] * noisy[..., :-1].conj()).sum((-2, -1))
    mean_share = -correlation.angle()[..., None] * spacing / (2 * torch.pi)
    excess_share = mean_share - mean_share.clamp(0, TUNING.latest_mean_share)
    return excess_share * noisy.shape[-1] / spacing


def _lmmse(noisy: Tensor, csi_rs: slice, noise_var: float | Tensor) -> Tensor:
    """The LMMSE estimate [..., M, N] from the values of `noisy` [..., M, N] at `csi_rs`.

    The profile starts as the periodogram. Each round then applies MacKay's update to the power of
    every delay d, with f_d its column of F and S the samples' covariance over the ports:

        p_d ← p_d · (f_dᴴ·C⁻¹·S·C⁻¹·f_d) / (f_dᴴ·C⁻¹·f_d).
    """
    samples = noisy[..., csi_rs]
    num_ports, num_samples = samples.shape[-2:]
    device = samples.device

    # The grid has twice as many delays as there are samples.
    num_delays = 2 * num_samples
    delay_shares = torch.arange(num_delays, device=device).double() / num_delays
    delay_shares = delay_shares - TUNING.early_share
    band = torch.arange(noisy.shape[-1], device=device)
    paths_on_band = phasors(band[:, None] * delay_shares / csi_rs.step, samples.dtype)
    paths = paths_on_band[csi_rs]

    sample_covariance = samples.mT @ samples.conj() / num_ports
    received_power = abs2(samples).mean((-2, -1), keepdim=True)
    noise = noise_var + TUNING.least_noise * received_power + 1e-30
    noise_covariance = noise * torch.eye(num_samples, device=device)

    def whitened_paths(profile: Tensor) -> Tensor:
        """C⁻¹·F, [..., samples, delays]."""
        covariance = paths * profile @ paths.mH + noise_covariance
        return torch.linalg.solve(covariance, paths.expand(*profile.shape[:-2], -1, -1))

    periodogram = abs2(samples @ paths.conj()).mean(-2, keepdim=True)
    profile = periodogram / (num_delays * num_samples)
    for _ in range(TUNING.rounds):
        filters = whitened_paths(profile)
        found = (filters.conj() * (sample_covariance @ filters)).real.sum(-2, keepdim=True)
        expected = (paths.conj() * filters).real.sum(-2, keepdim=True)
        profile = profile * found / expected

    path_gains = samples @ whitened_paths(profile).conj() * profile
    return path_gains @ paths_on_band.T
