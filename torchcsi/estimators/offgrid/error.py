"""The error that an estimate expects of itself, by a parametric bootstrap.

One channel is drawn from the fitted model and estimated like the real one. The formula for the
LMMSE error would be the small difference of two large traces, which single precision cannot give.
The Kalman filter carries its error's covariance, and so needs no draw.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.mean_field import CoarseField
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.tensors import phasors, seeded, uniform


@dataclass(frozen=True)
class ErrorTuning:
    """Chosen by hand on UMa; no script fits them.

    Attributes:
        floor_margin: up to so many times the least power, a power counts as floor.
        extrapolation: a path's phase error in radians, on a subcarrier whose distance from the
            outermost pilot equals the width of the band that the pilots cover.
        most_overfitting: the cap on `overfitting`, whose rule diverges without noise.
    """

    floor_margin: float = 1.5
    extrapolation: float = 1.5
    most_overfitting: float = 3.0


TUNING = ErrorTuning()


@torch.no_grad()
def expected_error(posterior: Posterior) -> Tensor:
    """The squared error [B] of the newest slot, summed over the ports and averaged over the band.

    The draw is the same every time. Its gains and its noise have random phases but fixed
    magnitudes, which makes one draw a steadier estimate than a Gaussian one.
    """
    grid = posterior.grid
    atoms = posterior.atoms
    num_users, num_angles, num_delays = posterior.power.shape

    # The floor under the powers is a precaution and no channel, so what it explains is noise.
    power = _above_floor(posterior.power)
    floor_power = ((posterior.power - power) * atoms.energy).sum((1, 2)) / atoms.num_pilots
    noise_amplitude = (posterior.noise + floor_power).sqrt()
    y = noise_amplitude[:, None] * _fixed_phases(posterior, 1, len(posterior.slot))

    # Delays come first in the draw, so a UE gets the same one whatever the widest window is.
    shape = (num_delays, posterior.num_slots, grid.array.polarisations, num_angles)
    mode_gains = _fixed_phases(posterior, 0, *shape).movedim(0, -1).flatten(1)
    for slot, mode_weights in enumerate(posterior.kernel_root().unbind(1)):
        gains = (mode_weights.to(y.dtype) @ mode_gains).view(num_users, -1, num_angles, num_delays)
        gains = gains * power.sqrt()[:, None]
        in_slot = posterior.slot == slot
        received = atoms.receive(gains)
        # The atoms have the pilots of all the slots, unless every slot has the same ones.
        y[:, in_slot] += received[:, in_slot] if atoms.num_pilots == len(in_slot) else received

    y = y * posterior.live[:, posterior.slot]
    estimate = posterior.gains(posterior.solve(y[:, None]))[:, 0]
    error = grid.band_power(estimate - gains)
    return error + _unlit_energy(posterior, power)


def overfitting(posterior: Posterior, flat: Tensor, num_antennas: int) -> Tensor:
    """The factor [B] by which `expected_error` is too low in a first slot.

    The bootstrap takes the powers as true, but they were fitted to the same few pilots. With the
    load ℓ, the fit's degrees of freedom per pilot, the real error is about 1/(1 - ℓ²) times as
    large. That is an empirical rule, from UMa, UMi and CDL channels on 51 to 410 pilots. Powers
    that a UE's antennas share are less overfitted, and those that are `flat` [B] hardly at all.
    """
    field = CoarseField.of(posterior.atoms, posterior.power, posterior.noise)
    load = field.degrees_of_freedom.sum((1, 2)) / posterior.atoms.num_pilots
    factor = 1 / (1 - load.square() / num_antennas).clamp(min=1 / TUNING.most_overfitting)
    return factor.where(~flat, 1)


def filtered_error(posterior: Posterior, power: Tensor, variance: Tensor) -> Tensor:
    """The same error [B] from a Kalman filter's error `variance` [B, A, D] under the powers γ."""
    channel = _above_floor(power)
    error = (variance * channel / power.clamp(min=1e-30)).sum((1, 2))
    error = error + channel.sum((1, 2)) * _extrapolation_loss(posterior)
    return error * posterior.grid.array.num_ports + _unlit_energy(posterior, channel)


def _extrapolation_loss(posterior: Posterior) -> Tensor:
    """The share of the channel's power that is lost beyond the lowest and the highest pilot.

    The filter's variance holds only between them. Beyond, a path's phase is off in proportion to
    the distance, since its delay is known only to the resolution that their span gives.
    """
    lowest = posterior.subcarriers.min()
    highest = posterior.subcarriers.max()
    band = torch.arange(posterior.grid.num_subcarriers, device=lowest.device)
    distance = (band - band.clamp(lowest, highest)).to(posterior.noise.dtype)
    phase_error = TUNING.extrapolation * distance / (highest - lowest + 1)
    return phase_error.square().clamp(max=1).mean()


def _fixed_phases(posterior: Posterior, stream: int, *shape: int) -> Tensor:
    """Values of magnitude one whose random phases depend only on the number of the `stream`."""
    turns = uniform((math.prod(shape),), seeded(stream))
    turns = turns.to(posterior.power.device, posterior.power.dtype)
    return phasors(turns, posterior.symbols.dtype).view(shape)


def _above_floor(power: Tensor) -> Tensor:
    """`power` [B, A, D] less its floor. Powers that are nearly all equal are taken as they are."""
    least = power.where(power > 0, torch.inf).amin((1, 2), keepdim=True).nan_to_num(0, 0)
    floor = TUNING.floor_margin * least
    has_peaks = power.amax((1, 2), keepdim=True) > 10 * floor
    return (power - floor * has_peaks).clamp(min=0)


def _unlit_energy(posterior: Posterior, power: Tensor) -> Tensor:
    """[B]: what the angles that no pilot reaches hold, if they are like their nearest lit ones."""
    grid = posterior.grid
    if posterior.atoms.lit.all():
        return torch.zeros_like(posterior.noise)
    blur = grid.angle_blur(1, 1)
    by_angle = power.sum(2)
    is_filled = posterior.atoms.lit
    filled = by_angle * is_filled
    while not is_filled.all():
        weight = blur @ is_filled.to(blur.dtype)
        neighbours = filled @ blur.T / weight.clamp(min=1e-20)
        filled = filled.where(is_filled, neighbours)
        is_filled = weight > 0
    return (filled - by_angle).clamp(min=0).sum(1) * grid.array.num_ports
