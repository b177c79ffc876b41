"""Quick tests for what the paper's model lacks: plane waves, leakage and negative delays."""

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.estimators.greedy.tap_rules import noise_threshold
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.window import early_taps
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator
from torchcsi.tensors import abs2, energy, peak, phasors

_FALSE_ALARMS = 0.002  # the chance that noise passes for a path at a negative delay


def plane_wave_evidence(y: Tensor, theta: Operators, array: AntennaArray) -> Tensor:
    """The `directionality` [B] of y [B, T, P] over the array's DFT beams."""
    y = y / _scale(y)
    slots = [_matched(y[:, t], slot_operator(theta, t), array) for t in range(y.shape[1])]
    return torch.stack([directionality(x) for x in slots]).mean(0)


def leaves_the_taps(y: Tensor, theta: Operators, taps: Tensor) -> Tensor:
    """Whether y [B, T, P], fitted by `taps` [B, T, M, L], has paths between or before them: [B]."""
    y, taps = y / _scale(y), taps / _scale(y)[..., None]
    early = [_early(y[:, t], slot_operator(theta, t), taps[:, t]) for t in range(y.shape[1])]
    # A delay between two taps gives both the same pattern over the antennas.
    power = energy(taps.mT)
    alike = abs2((taps[..., 1:] * taps[..., :-1].conj()).sum(2)).sum((1, 2))
    possible = (power[..., 1:] * power[..., :-1]).sum((1, 2))
    leaks = alike > min(6 / taps.shape[2], 0.5) * possible
    return (torch.stack(early).mean(0) > 1) | leaks


def _scale(y: Tensor) -> Tensor:
    scale = peak(y, 2)
    return scale.where(scale > 0, 1)[:, None, None]


def _matched(y: Tensor, theta: PilotOperator, array: AntennaArray) -> Tensor:
    """The matched filter's energy [B, L, beams] for y [B, P]."""

    def in_beams(ports: Tensor) -> Tensor:
        panels = ports.unflatten(-1, (-1, array.columns, array.rows))
        return abs2(torch.fft.fft2(panels, norm="ortho")).flatten(-3)

    power = in_beams(theta.pilots.symbols.conj().resolve_conj()).sum(0)
    return in_beams(theta.adjoint(y).mT) / power.clamp(min=1e-6 * float(power.mean()))


def _early(y: Tensor, theta: PilotOperator, taps: Tensor) -> Tensor:
    """The strongest negative delay [B] in what the taps leave, over its threshold."""
    early = max(1, early_taps(theta.num_taps, theta.num_subcarriers))
    residual = y - theta(taps)
    turns = theta.pilots.subcarriers.double() * early / theta.num_subcarriers
    line = AntennaArray(1, theta.num_antennas)
    level = _matched(residual * phasors(turns, y.dtype), theta, line)[:, :early].mean(2).amax(1)
    noise = (energy(residual) + 1e-4 * energy(y)) / theta.num_pilots
    threshold = noise_threshold(level.new_tensor(theta.num_antennas), early, _FALSE_ALARMS)
    return level / (noise * threshold).clamp(min=1e-30)
