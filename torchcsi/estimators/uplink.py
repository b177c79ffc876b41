"""What an uplink sounding (SRS) says of the downlink: the powers of its plane waves.

In FDD both directions share their angles and delays, but not their phases (3GPP TR 38.901, 7.6.5).
At the uplink's carrier a wave turns the phase from one element to the next by `carrier_ratio`
times as much as on the downlink.

`powers_from_uplink` finds the window of delays, takes the periodogram on a grid of angles and
delays, deconvolves it (`wave_powers`), and refines the strongest waves by sparse Bayesian learning.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require, require_range
from torchcsi.estimators.offgrid.grid import FINE, Grid, grid_shape, steering
from torchcsi.gradients import without_gradient
from torchcsi.tensors import abs2, circular_sums, peak, phasors


@dataclass(frozen=True)
class UplinkTuning:
    """Chosen by hand on UMa. `scripts/uplink_prior.py fit` scores other values of the first two.

    Attributes:
        noise_margin: a factor on the estimated noise, which keeps its peaks from passing for waves.
        cluster_spread: the standard deviation of a last blur over the angles, as a share of the
            whole range of angles. One sounding shows a cluster more sharply than it is.
        deconvolution_rounds: of `wave_powers`.
        refined_waves: how many of the strongest waves sparse Bayesian learning refines.
        refining_rounds: its rounds. More waves or rounds change nothing on UMa.
        least_window: the window of delays has at least so many taps.
        window_share: it also covers at least this share of all N taps.
    """

    noise_margin: float = 3.5
    cluster_spread: float = 0.019
    deconvolution_rounds: int = 30
    refined_waves: int = 400
    refining_rounds: int = 3
    least_window: int = 64
    window_share: float = 1 / 8


TUNING = UplinkTuning()


@checks_arguments
@without_gradient("powers_from_uplink", "A prior is a constant in training")
def powers_from_uplink(
    uplink: Tensor, subcarriers: Tensor, carrier_ratio: float, array: AntennaArray | str, size: int
) -> Tensor:
    """The prior for `AngleDelay.step` and `LearnedEstimator.step`, from soundings of the uplink.

    Args:
        uplink: [B UEs, any soundings or antennas, M ports, tones], the channel with its noise.
        subcarriers: [tones], at the downlink's spacing and with its timing.
        carrier_ratio: the uplink's carrier frequency over the downlink's.
        array: the gNB's panel.
        size: N, the downlink's subcarriers.

    Returns:
        [B, A angles, 3N delays], laid out as `AngleDelayState.powers` but with three steps per
        beam and per tap in place of two.
    """
    array = as_array(array)
    require(
        isinstance(uplink, Tensor) and uplink.ndim >= 3, "the uplink must be a tensor [B, M, tones]"
    )
    uplink, subcarriers = checked_sounding(
        uplink, subcarriers, carrier_ratio, array.num_ports, size
    )
    uplink = uplink.reshape(len(uplink), -1, len(subcarriers))
    levels = sounding_noise(uplink, subcarriers, size)

    period = sounding_period(subcarriers, size)
    width = min(period, max(TUNING.least_window, int(TUNING.window_share * size)))
    starts = _window_starts(levels, width, period)

    fine_grid = Grid(array, size, uplink, FINE)
    column_steps, row_steps = fine_grid.shape
    blur = fine_grid.angle_blur(
        TUNING.cluster_spread * column_steps, TUNING.cluster_spread * row_steps
    )
    powers = uplink.real.new_zeros(len(uplink), fine_grid.num_angles, fine_grid.num_delays)
    for user, start in enumerate(starts.tolist()):
        steps = torch.arange(FINE * start, FINE * (start + width), device=uplink.device)
        waves = WaveGrid(array, size, steps / FINE, FINE)
        by_angle = waves.steering(carrier_ratio)
        by_delay = waves.ramps(subcarriers)

        # Each polarisation, sounding and UE antenna is a look: an independent observation of the
        # same powers.
        looks = (uplink[user] @ by_delay.conj()).unflatten(0, (-1, len(by_angle)))
        matched = by_angle.mH @ looks
        periodogram = abs2(matched).mean(0)
        noise = TUNING.noise_margin * levels.noise[user, None].clamp(min=1e-12)

        power = wave_powers(periodogram[None], noise, by_angle, by_delay)[0]
        power = _refine_strongest(power, matched, noise, by_angle, by_delay)
        powers[user].index_copy_(1, steps % fine_grid.num_delays, blur @ power)
    return powers


def checked_sounding(
    uplink: Tensor, subcarriers: Tensor, carrier_ratio: float, ports: int, size: int
) -> tuple[Tensor, Tensor]:
    """`uplink` [B, ..., M, tones] with each UE's peak at one, and its subcarriers [tones]."""
    require_range("carrier_ratio", carrier_ratio, 0.25, 4)
    subcarriers = torch.as_tensor(subcarriers, device=uplink.device)
    require(
        uplink.is_complex()
        and subcarriers.ndim == 1
        and uplink.shape[-2:] == (ports, len(subcarriers)),
        f"the uplink must be complex [..., {ports} ports, tones] with a subcarrier for each tone, "
        f"not {list(uplink.shape)} with {list(subcarriers.shape)}",
    )
    require(
        len(subcarriers) > 1
        and not subcarriers.is_floating_point()
        and int(subcarriers.max() - subcarriers.min()) < size,
        f"the uplink's subcarriers must be two or more whole numbers within a band of {size}",
    )
    other_axes = uplink.ndim - 1
    scale = peak(uplink, other_axes).view(-1, *[1] * other_axes)
    require(scale.isfinite().all(), "the uplink holds NaN or infinity")
    scaled = uplink / scale.where(scale > 0, 1)
    return scaled.to(torch.complex64), subcarriers.long()


def sounding_period(subcarriers: Tensor, size: int) -> int:
    """The distance in taps at which a sounding confuses two delays: N over the comb's spacing."""
    comb = math.gcd(*subcarriers.diff().tolist()) or 1
    return size // comb


class SoundingLevels(NamedTuple):
    """The power [B] of the noise on one tone, and the power [B, N] at each tap."""

    noise: Tensor
    by_tap: Tensor


def sounding_noise(uplink: Tensor, subcarriers: Tensor, size: int) -> SoundingLevels:
    """The noise of `uplink` [B, looks, tones]. Most taps hold only noise, so it is their median."""
    band = uplink.new_zeros(*uplink.shape[:2], size)
    band.index_add_(2, subcarriers % size, uplink)
    taps = torch.fft.ifft(band, norm="forward")
    by_tap = abs2(taps).mean(1) / len(subcarriers)
    least_noise = 1e-4 * by_tap.mean(1)  # for a sounding without any
    return SoundingLevels(by_tap.median(1).values + least_noise, by_tap)


class WaveGrid:
    """Plane waves at `delays` [D] in taps, and at angles `fineness` times as fine as the beams.

    The angles are in the order of `offgrid.grid.Grid`.
    """

    def __init__(self, array: AntennaArray, size: int, delays: Tensor, fineness: int) -> None:
        self.array = array
        self.size = size
        self.delays = delays
        self._fineness = fineness

    def steering(self, carrier_ratio: float) -> Tensor:
        """Each angle's response over one polarisation, [elements, A], of unit norm."""
        shape = grid_shape(self.array, self._fineness)
        vectors = steering(self.array, shape, carrier_ratio).to(self.delays.device, torch.complex64)
        return vectors / len(vectors) ** 0.5

    def ramps(self, subcarriers: Tensor) -> Tensor:
        """Each delay's response over the subcarriers, [tones, D], of unit norm."""
        turns = subcarriers[:, None] * self.delays.double() / self.size
        return phasors(turns, torch.complex64) / len(subcarriers) ** 0.5


def wave_powers(periodogram: Tensor, noise: Tensor, steering: Tensor, ramps: Tensor) -> Tensor:
    """The powers γ [B, A, D] that best explain a `periodogram` [B, A, D] over the `noise` [B].

    This is a deconvolution by maximum likelihood. A periodogram I is exponentially distributed
    with the mean μ = blur(γ) + noise, where the blur is the squared overlap between the waves.
    The multiplicative update for that likelihood (Whittle's, or the Itakura-Saito divergence) is

        γ ← γ · blur(I/μ²) / blur(1/μ).

    `steering` [elements, A] and `ramps` [tones, D] are those of a `WaveGrid`.
    """
    # The small constants keep out denormal numbers, which are slow.
    angle_overlap = abs2(steering.mH @ steering) + 1e-9
    delay_overlap = abs2(ramps.mH @ ramps) + 1e-9

    def blur(values: Tensor) -> Tensor:
        return angle_overlap @ values @ delay_overlap

    # In units of the noise.
    observed = periodogram / noise[:, None, None]
    blur_gain = angle_overlap.sum(1).mean() * delay_overlap.sum(1).mean()
    power = observed / blur_gain
    for _ in range(TUNING.deconvolution_rounds):
        inverse_mean = (blur(power) + 1).reciprocal()
        ratio = blur(observed * inverse_mean.square()) / blur(inverse_mean)
        power = (power * ratio).clamp(min=1e-9)
    return power * noise[:, None, None]


def _window_starts(levels: SoundingLevels, width: int, period: int) -> Tensor:
    """The first tap [B] of the window of `width` taps that holds most of each UE's paths."""
    # A tap counts by the logarithm of its power, from twice the noise on.
    snr = levels.by_tap / levels.noise[:, None].clamp(min=1e-12)
    evidence = snr.clamp(min=2).log() - math.log(2)
    # Two running sums make a triangular taper, which centres the paths in the window.
    held = circular_sums(circular_sums(evidence, width // 2), width // 2)
    # A comb repeats the delays every `period` taps. The copy nearest after delay zero counts.
    starts = torch.arange(period, device=held.device) - period // 4 - width // 2
    return starts[held[:, starts % held.shape[1]].argmax(1)]


def _refine_strongest(
    power: Tensor, matched: Tensor, noise: Tensor, steering: Tensor, ramps: Tensor
) -> Tensor:
    """`power` [A, D] after sparse Bayesian learning on its strongest waves.

    Unlike a periodogram, this uses the phases of the matched filter's output `matched`
    [looks, A, D], and so separates waves that overlap. With G the waves' Gram matrix and γ in
    units of the `noise`, MacKay's update is

        Σ = (I + √γ·G·√γ)⁻¹,    γ ← γ · |Σ·√γ·matched|² / (1 - diag Σ).
    """
    count = min(TUNING.refined_waves, power.numel())
    strongest = power.flatten().topk(count).indices
    angle, delay = torch.unravel_index(strongest, power.shape)
    by_angle = steering[:, angle]
    by_delay = ramps[:, delay]
    gram = ((by_angle.mH @ by_angle) * (by_delay.mH @ by_delay)).to(torch.complex128)

    observed = matched[:, angle, delay].T / noise.sqrt()
    snr = (power[angle, delay] / noise).double()
    for _ in range(TUNING.refining_rounds):
        amplitude = snr.sqrt()[:, None]
        precision = amplitude * gram * amplitude.T
        precision.diagonal().add_(1 + 1e-5 * snr)  # which outweighs the Gram matrix's rounding
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision))
        found = abs2(covariance @ (amplitude * observed)).mean(1)
        expected = 1 - covariance.diagonal().real
        snr = snr * (found + 1e-5) / (expected + 1e-5)
    return power.index_put((angle, delay), snr.float() * noise)
