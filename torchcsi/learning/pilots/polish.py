"""A greedy exchange after the gradient steps: single pilots move while that lowers the error.

The error is that of an oracle LMMSE estimator on the training channels. It depends only on their
supports and tap powers, so it is free of the noise of a batch.

This is for cyclic shifts only. There, all subcarriers k with the same *residue* k mod M send the
same DFT beam, and different residues send orthogonal ones. So each residue is a small problem of
its own, and a move changes only two of them.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchcsi.datasets.splits import TRAIN
from torchcsi.learning.pilots.task import POLISH, PilotTask
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.tensors import abs2, phasors

_NUM_GROUPS = 4  # supports are grouped by their size, so that small ones need little padding
_TAKEN = -1  # the gain of a subcarrier that has a pilot already; all others are positive


class _Supports(NamedTuple):
    """The active taps of B training channels, padded to the same number K.

    Attributes:
        taps: their numbers [B, K].
        amplitude: their rms amplitude in one beam over that of the noise [B, K]; 0 for padding.
    """

    taps: Tensor
    amplitude: Tensor


def can_polish(task: PilotTask) -> bool:
    """Whether only the placement of cyclic shifts is learned, for S-CoSaMP in the joint scheme."""
    options = task.options
    return (
        options.polish_passes > 0
        and options.symbols == "cyclic-shift"
        and set(options.learn) == {"placement"}
        and options.estimator is None
        and not task.nested
    )


@torch.no_grad()
def polish(task: PilotTask, pattern: LearnablePilots) -> None:
    """Take out each pilot in turn, and put it back where it lowers the error most."""
    num_ports = task.scenario.num_antennas
    usable = pattern.usable.cpu()  # the subcarriers that may have a pilot; a position indexes them
    groups = _training_supports(task)
    delays = torch.arange(task.scenario.num_taps).double() / task.scenario.num_subcarriers
    fourier = phasors(delays[:, None] * usable, torch.complex64)
    _, pilots = pattern()
    has_pilot = torch.isin(usable, pilots.subcarriers.cpu())
    gains = torch.zeros(len(usable))

    def update_gains(position: int) -> None:
        """Of all the subcarriers with the same residue as the one at `position`."""
        same = (usable - usable[position]) % num_ports == 0
        total = gains.new_zeros(())
        for supports in groups:
            total = total + _gains_of_adding(fourier[:, same], has_pilot[same], supports)
        gains[same] = total.masked_fill(has_pilot[same], _TAKEN)

    def move(position: int) -> None:
        gains_before = gains.clone()
        has_pilot[position] = False
        update_gains(position)
        best = int(gains.argmax())
        has_pilot[best] = True
        if best == position:
            gains.copy_(gains_before)
        else:
            update_gains(best)

    for position in range(min(num_ports, len(usable))):
        update_gains(position)
    num_moves = task.options.polish_passes * pattern.num_pilots
    with tqdm(desc="polish", unit="pilot", total=num_moves) as bar:
        for _ in range(task.options.polish_passes):
            for position in has_pilot.nonzero()[:, 0].tolist():
                move(position)
                bar.update()
    pattern.logits.copy_(has_pilot)


def _training_supports(task: PilotTask) -> list[_Supports]:
    """The supports of the training channels, in groups of about equal size."""
    scenario = task.scenario
    noise_var = task.noise_var(task.options.snr)
    _, num_pilots = task.pilot_counts
    powers = []
    for batch in task.batches(TRAIN, task.options.polish_trials, stream=POLISH):
        by_slot = task.channels(batch).tap_power(scenario.num_taps, noise_var, num_pilots)
        powers.append(by_slot[:, 0])
    power = torch.cat(powers)  # [channels, L], zero off the support

    smallest_first = (power > 0).sum(1).argsort(stable=True)
    groups = []
    for group in power[smallest_first].chunk(_NUM_GROUPS):
        largest_support = int((group[-1] > 0).sum())
        active_power, taps = group.topk(max(1, largest_support))
        amplitude = (active_power * scenario.num_antennas / noise_var).sqrt()
        groups.append(_Supports(taps, amplitude))
    return groups


def _gains_of_adding(fourier: Tensor, has_pilot: Tensor, supports: _Supports) -> Tensor:
    """By how much one more pilot would lower the error, on each of a residue's n subcarriers: [n].

    Scale the active taps to unit variance, and let a [K] be what a subcarrier measures of them.
    After the present pilots their covariance is C = (I + Σ aaᴴ)⁻¹. By the Sherman-Morrison formula,
    one more pilot lowers the squared error by a multiple of

        Σ_k amplitude[k]²·|(Ca)[k]|² / (1 + aᴴCa)

    Args:
        fourier: each tap's phase factor on each subcarrier, [L, n].
        has_pilot: [n].
    """
    measures = fourier[supports.taps] * supports.amplitude[..., None]  # a, [B, K, n]
    present = measures[..., has_pilot]
    precision = present @ present.mH
    precision.diagonal(dim1=1, dim2=2).add_(1)
    cross_covariance = torch.linalg.inv(precision) @ measures  # Ca
    explained = (abs2(cross_covariance) * supports.amplitude.square()[..., None]).sum(1)
    innovation_var = 1 + (measures.conj() * cross_covariance).real.sum(1)
    return (explained / innovation_var).sum(0)
