"""Quick tests for what the paper's model lacks: plane waves, leakage and negative delays."""

import torch
from torch import Tensor

from torchcsi.estimators.greedy.tap_rules import noise_threshold
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.window import early_taps
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator
from torchcsi.tensors import abs2, energy, peak, phasors


def departs_from_taps(y: Tensor, theta: Operators, taps: Tensor) -> Tensor:
    """Whether y [B, T, P] and its on-grid estimate [B, T, M, L] show any of them: [B]."""
    scale = peak(y, 2)
    scale = scale.where(scale > 0, 1)[:, None, None]
    y, taps = y / scale, taps / scale[..., None]
    slots = [_one_slot(y[:, t], slot_operator(theta, t), taps[:, t]) for t in range(y.shape[1])]
    directional, early = (torch.stack(column).mean(0) for column in zip(*slots, strict=True))
    # A delay between two taps gives both the same pattern over the antennas.
    power = energy(taps.mT)
    alike = abs2((taps[..., 1:] * taps[..., :-1].conj()).sum(2)).sum((1, 2))
    possible = (power[..., 1:] * power[..., :-1]).sum((1, 2))
    leaks = alike > min(6 / taps.shape[2], 0.5) * possible
    return (directional > 1) | (early > 1) | leaks


def _one_slot(y: Tensor, theta: PilotOperator, taps: Tensor) -> tuple[Tensor, Tensor]:
    """Directionality over the DFT beams, and the strongest negative delay over its threshold."""
    power = abs2(torch.fft.ifft(theta.pilots.symbols, norm="ortho")).sum(0)
    power = power.clamp(min=1e-6 * float(power.mean()))

    def matched(values: Tensor) -> Tensor:
        return abs2(torch.fft.fft(theta.adjoint(values).mT, norm="ortho")) / power

    early = max(1, early_taps(theta.num_taps, theta.num_subcarriers))
    residual = y - theta(taps)
    turns = theta.pilots.subcarriers.double() * early / theta.num_subcarriers
    level = matched(residual * phasors(turns, y.dtype))[:, :early].mean(2).amax(1)
    noise = (energy(residual) + 1e-4 * energy(y)) / theta.num_pilots
    threshold = noise_threshold(power.new_tensor(len(power)), early, 0.002)
    return directionality(matched(y)), level / (noise * threshold).clamp(min=1e-30)
