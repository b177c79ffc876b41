"""What an uplink sounding says of the downlink: the powers of its plane waves, but no phases.

Both directions share their angles and delays (3GPP TR 38.901, 7.6.5). At another carrier a wave
turns the phase from one element to the next by `carrier_ratio` times as much.
"""

import math

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require, require_range
from torchcsi.estimators.offgrid.grid import FINE, Grid, grid_shape, steering
from torchcsi.tensors import abs2, circular_sums, peak, phasors

_ROUNDS = 30  # of the deconvolution
_EXACT_WAVES, _EXACT_ROUNDS = 400, 3  # more of either change nothing on UMa

# `scripts/uplink_prior.py fit` fits these.
NOISE_MARGIN = 3.5  # on the noise, which keeps its own peaks from passing for waves
CLUSTER_SPREAD = 0.019  # of the circle of angles; one sounding shows a cluster too sharply


def checked_sounding(
    uplink: Tensor, subcarriers: Tensor, carrier_ratio: float, ports: int, size: int
) -> tuple[Tensor, Tensor]:
    """`uplink` [B, ..., M, tones] with each user's peak at one, and its subcarriers [tones]."""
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
    scale = peak(uplink, uplink.ndim - 1).view(-1, *[1] * (uplink.ndim - 1))
    require(scale.isfinite().all(), "the uplink holds NaN or infinity")
    return (uplink / scale.where(scale > 0, 1)).to(torch.complex64), subcarriers.long()


def sounding_period(subcarriers: Tensor, size: int) -> int:
    """The distance in taps at which a sounding confuses two delays."""
    return size // (math.gcd(*subcarriers.diff().tolist()) or 1)


def sounding_noise(uplink: Tensor, subcarriers: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The noise's power [B] on a tone of `uplink` [B, ·, tones], and each tap's power [B, N].

    Most taps hold only noise, so their median gives it.
    """
    band = uplink.new_zeros(*uplink.shape[:2], size).index_add_(2, subcarriers % size, uplink)
    power = abs2(torch.fft.ifft(band, norm="forward")).mean(1) / len(subcarriers)
    return power.median(1).values + 1e-4 * power.mean(1), power


class WaveGrid:
    """Plane waves at `delays` [D] in taps, and at angles `fineness` times as fine as the beams.

    The angles are in the order of the Bayesian engine's grid.
    """

    def __init__(self, array: AntennaArray, size: int, delays: Tensor, fineness: int) -> None:
        self.array, self.size, self.delays, self._fineness = array, size, delays, fineness

    def steering(self, carrier_ratio: float) -> Tensor:
        """[elements, A], of unit norm."""
        shape = grid_shape(self.array, self._fineness)
        waves = steering(self.array, shape, carrier_ratio).to(self.delays.device, torch.complex64)
        return waves / len(waves) ** 0.5

    def ramps(self, subcarriers: Tensor) -> Tensor:
        """[tones, D], of unit norm."""
        turns = subcarriers[:, None] * self.delays.double() / self.size
        return phasors(turns, torch.complex64) / len(subcarriers) ** 0.5


def wave_powers(periodogram: Tensor, noise: Tensor, steering: Tensor, ramps: Tensor) -> Tensor:
    """The powers γ [B, A, D] that best explain a `periodogram` over the `noise` [B].

    A periodogram is exponential about its mean μ, which is γ blurred by the waves' overlap, plus
    the noise. Each round climbs that likelihood (Whittle's) by the ratio of its gradient's halves.
    """
    by_angle, by_delay = abs2(steering.mH @ steering), abs2(ramps.mH @ ramps)
    by_angle, by_delay = by_angle + 1e-9, by_delay + 1e-9  # which keeps denormal numbers out

    def blurred(values: Tensor) -> Tensor:
        return by_angle @ values @ by_delay

    level = periodogram / noise[:, None, None]
    power = level / (by_angle.sum(1).mean() * by_delay.sum(1).mean())
    for _ in range(_ROUNDS):
        precision = (blurred(power) + 1).reciprocal()
        ratio = blurred(level * precision.square()) / blurred(precision)
        power = (power * ratio).clamp(min=1e-9)
    return power * noise[:, None, None]


def _sharpened(
    power: Tensor, matched: Tensor, noise: Tensor, steering: Tensor, ramps: Tensor
) -> Tensor:
    """`power` [A, D] after MacKay's rule on its strongest waves, for `matched` [looks, A, D].

    Unlike a periodogram, this uses the phases, and so parts waves that overlap.
    """
    strongest = power.flatten().topk(min(_EXACT_WAVES, power.numel())).indices
    angle, delay = torch.unravel_index(strongest, power.shape)
    by_angle, by_delay = steering[:, angle], ramps[:, delay]
    gram = ((by_angle.mH @ by_angle) * (by_delay.mH @ by_delay)).to(torch.complex128)
    seen, level = matched[:, angle, delay].T / noise.sqrt(), (power[angle, delay] / noise).double()
    for _ in range(_EXACT_ROUNDS):
        root = level.sqrt()[:, None]
        precision = root * gram * root.T
        precision.diagonal().add_(1 + 1e-5 * level)  # which outweighs the Gram matrix's rounding
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision))
        found, expected = abs2(covariance @ (root * seen)).mean(1), 1 - covariance.diagonal().real
        level = level * (found + 1e-5) / (expected + 1e-5)
    return power.index_put((angle, delay), level.float() * noise)


@torch.no_grad()
def powers_from_uplink(
    uplink: Tensor, subcarriers: Tensor, carrier_ratio: float, array: AntennaArray | str, size: int
) -> Tensor:
    """The prior for `AngleDelay.step` and `LearnedEstimator.step`, from soundings of the uplink.

    Args:
        uplink: [B users, any soundings or antennas, M ports, tones], the channel with its noise.
        subcarriers: [tones], at the downlink's spacing and with its timing.
        carrier_ratio: the uplink's carrier frequency over the downlink's.
        size: N, the downlink's subcarriers.

    Returns:
        [B, A angles, 3N delays], laid out as `AngleDelayState.powers` but with three steps to a
        beam and a tap in place of two.
    """
    array = as_array(array)
    require(
        isinstance(uplink, Tensor) and uplink.ndim >= 3, "the uplink must be a tensor [B, M, tones]"
    )
    uplink, subcarriers = checked_sounding(
        uplink, subcarriers, carrier_ratio, array.num_ports, size
    )
    uplink, period = (
        uplink.reshape(len(uplink), -1, len(subcarriers)),
        sounding_period(subcarriers, size),
    )
    noise, by_tap = sounding_noise(uplink, subcarriers, size)
    width, found = min(period, max(64, size // 8)), []
    # Of the copies that a comb makes, the one nearest after delay 0 counts.
    starts = torch.arange(period, device=uplink.device) - period // 4 - width // 2
    excess = (by_tap / noise[:, None].clamp(min=1e-12)).clamp(min=2).log() - math.log(2)
    held = circular_sums(circular_sums(excess, width // 2), width // 2)[:, starts % size]
    fine = Grid(array, size, uplink, FINE)
    blur = fine.bell(*(CLUSTER_SPREAD * steps for steps in fine.shape))
    for user, start in enumerate(starts[held.argmax(1)].tolist()):
        steps = torch.arange(FINE * start, FINE * (start + width), device=uplink.device)
        grid = WaveGrid(array, size, steps / FINE, FINE)
        steering, ramps = grid.steering(carrier_ratio), grid.ramps(subcarriers)
        matched = steering.mH @ (uplink[user] @ ramps.conj()).unflatten(0, (-1, len(steering)))
        floor = NOISE_MARGIN * noise[user, None].clamp(min=1e-12)
        power = wave_powers(abs2(matched).mean(0)[None], floor, steering, ramps)[0]
        power = blur @ _sharpened(power, matched, floor, steering, ramps)
        circle = power.new_zeros(len(power), fine.circle)
        found.append(circle.index_copy_(1, steps % fine.circle, power))
    return torch.stack(found)
