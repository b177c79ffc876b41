"""Quick tests for what the paper's channel model lacks. `Auto` chooses its estimator by them.

The paper's channel has independent ports, and delays exactly on the taps 0..L-1. A real one has
plane waves, delays between the taps, and delays before tap 0.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.estimators.greedy.tap_rules import noise_threshold
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.window import early_taps
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator
from torchcsi.tensors import abs2, energy, peak, phasors


@dataclass(frozen=True)
class StructureTuning:
    """Thresholds chosen by hand; no script fits them.

    Attributes:
        false_alarms: the chance that noise passes for a path before tap 0.
        leakage: the squared correlation over the M ports between neighbouring taps that shows a
            path between them, in units of 1/M. Independent taps have one such unit.
        most_leakage: the highest that threshold may be, for few ports.
    """

    false_alarms: float = 0.002
    leakage: float = 6
    most_leakage: float = 0.5


TUNING = StructureTuning()


def plane_wave_evidence(y: Tensor, theta: Operators, array: AntennaArray) -> Tensor:
    """The `directionality` [B] of y [B, T, P] over the array's DFT beams; a mean over the slots."""
    y = y / _scale(y)
    by_slot = []
    for slot, received in enumerate(y.unbind(1)):
        matched = _matched_energy(received, slot_operator(theta, slot), array)
        by_slot.append(directionality(matched))
    return torch.stack(by_slot).mean(0)


def leaves_the_taps(y: Tensor, theta: Operators, taps: Tensor) -> Tensor:
    """Whether y [B, T, P], fitted by `taps` [B, T, M, L], has paths between or before them: [B]."""
    scale = _scale(y)
    y = y / scale
    taps = taps / scale[..., None]
    by_slot = [
        _early_path(y[:, slot], slot_operator(theta, slot), taps[:, slot])
        for slot in range(y.shape[1])
    ]
    has_early_path = torch.stack(by_slot).mean(0) > 1
    return has_early_path | _leaks(taps)


def _leaks(taps: Tensor) -> Tensor:
    """[B]: whether neighbouring `taps` [B, T, M, L] have the same pattern over the ports.

    A path between two taps leaks into both, and so makes them alike.
    """
    overlap = (taps[..., 1:] * taps[..., :-1].conj()).sum(2)
    power = energy(taps.mT)
    found = abs2(overlap).sum((1, 2))
    if_all_alike = (power[..., 1:] * power[..., :-1]).sum((1, 2))
    threshold = min(TUNING.leakage / taps.shape[2], TUNING.most_leakage)
    return found > threshold * if_all_alike


def _early_path(y: Tensor, theta: PilotOperator, taps: Tensor) -> Tensor:
    """[B]: the strongest delay before tap 0 in what `taps` leave of y, over its threshold."""
    num_early = max(1, early_taps(theta.num_taps, theta.num_subcarriers))
    residual = y - theta(taps)

    # Delaying the residual moves the early taps to the first ones of the operator.
    turns = theta.pilots.subcarriers.double() * num_early / theta.num_subcarriers
    line = AntennaArray(1, theta.num_antennas)
    matched = _matched_energy(residual * phasors(turns, y.dtype), theta, line)
    strongest = matched[:, :num_early].mean(2).amax(1)

    noise = (energy(residual) + 1e-4 * energy(y)) / theta.num_pilots
    looks = strongest.new_tensor(theta.num_antennas)
    threshold = noise_threshold(looks, num_early, TUNING.false_alarms)
    return strongest / (noise * threshold).clamp(min=1e-30)


def _matched_energy(y: Tensor, theta: PilotOperator, array: AntennaArray) -> Tensor:
    """The matched filter's energy [B, L, beams] for y [B, P], over the pilots' energy per beam."""

    def energy_by_beam(ports: Tensor) -> Tensor:
        panels = ports.unflatten(-1, (-1, array.columns, array.rows))
        return abs2(torch.fft.fft2(panels, norm="ortho")).flatten(-3)

    sent = energy_by_beam(theta.pilots.symbols.conj().resolve_conj()).sum(0)
    return energy_by_beam(theta.adjoint(y).mT) / sent.clamp(min=1e-6 * float(sent.mean()))


def _scale(y: Tensor) -> Tensor:
    """Each UE's peak [B, 1, 1], which keeps fourth powers inside single precision."""
    scale = peak(y, 2)
    return scale.where(scale > 0, 1)[:, None, None]
