"""The error that an estimate expects of itself."""

import math

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.tensors import energy, phasors, seeded, uniform

_FLOORS = 1.5  # times the least power, up to which an atom counts as lying on the floor


@torch.no_grad()
def expected_error(posterior: Posterior) -> Tensor:
    """[B], summed over the antennas and averaged over the band.

    A channel is drawn from the fitted model and estimated like the real one. A formula would be
    the small difference of two large traces. The draw is the same every time.
    """
    power, grid, slots = posterior.power, posterior.atoms.grid, posterior.live.shape[1]
    dtype = posterior.symbols.dtype

    def phases(stream: int, *shape: int) -> Tensor:
        turns = uniform((math.prod(shape),), seeded(stream)).to(power.device, power.dtype)
        return phasors(turns, dtype).view(shape)

    shape = (power.shape[2], slots, grid.array.polarisations, power.shape[1])
    draws = phases(0, *shape).movedim(0, -1).flatten(1)
    # The floor under the powers is a precaution, not channel: what it explains is noise.
    floor = _FLOORS * power.where(power > 0, torch.inf).amin((1, 2), keepdim=True).nan_to_num(0, 0)
    real = (power - floor * (power.amax((1, 2), keepdim=True) > 10 * floor)).clamp(min=0)
    absorbed = ((power - real) * posterior.atoms.energy).sum((1, 2)) / len(posterior.atoms.symbols)
    y = (posterior.noise + absorbed).sqrt()[:, None] * phases(1, len(posterior.slot))
    for slot, weights in enumerate(posterior.root.unbind(1)):
        gains = (weights.to(dtype) @ draws).view(len(power), -1, *power.shape[1:])
        response, rows = grid.to_band(gains * real.sqrt()[:, None]), posterior.slot == slot
        seen = response[..., posterior.subcarriers[rows]] * posterior.symbols[rows].T
        y[:, rows] += seen.sum(1)
    alpha = posterior.solve((y * posterior.live[:, posterior.slot])[:, None])
    miss = grid.to_band(posterior.gains(alpha))[:, 0] - response
    return energy(miss, 2) / grid.num_subcarriers + _unlit_energy(posterior, real)


def _unlit_energy(posterior: Posterior, power: Tensor) -> Tensor:
    """[B]: what the angles that no pilot reaches hold, if they are like their neighbours."""
    grid, known, own = posterior.atoms.grid, posterior.atoms.lit, power.sum(2)
    filled, bell = own * known, grid.bell(1, 1)
    while not known.all():
        weight = bell @ known.to(bell.dtype)
        filled = filled.where(known, filled @ bell.T / weight.clamp(min=1e-20))
        known = weight > 0
    return (filled - own).clamp(min=0).sum(1) * grid.array.num_ports
