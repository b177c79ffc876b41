"""Moves single pilots after the gradient steps, while that lowers the oracle LMMSE error.

It applies to cyclic shifts, where subcarriers of one residue k mod M form a small problem of
their own. The error is then a closed form in the support, free of the noise of a batch.
"""

import torch
from torch import Tensor
from tqdm import tqdm

from torchcsi.datasets.splits import TRAIN
from torchcsi.learning.pilots.task import POLISH, Task
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.tensors import abs2, phasors

_GROUPS = 4  # of supports by size, so that small ones do not pay for padding


def can_polish(task: Task) -> bool:
    """Whether only the placement of cyclic shifts is learned, for joint S-CoSaMP."""
    options = task.options
    plain = options.symbols == "cyclic-shift" and set(options.learn) == {"placement"}
    return plain and not task.nested and options.estimator is None and options.polish_passes > 0


@torch.no_grad()
def polish(task: Task, pattern: LearnablePilots) -> None:
    """Take out each pilot in turn, and put it back where it lowers the error most."""
    size, usable = task.scenario.num_antennas, pattern.usable.cpu()
    supports = _supports(task)
    delays = torch.arange(task.scenario.num_taps).double() / task.scenario.num_subcarriers
    fourier = phasors(delays[:, None] * usable, torch.complex64)
    chosen = torch.isin(usable, pattern()[1].subcarriers.cpu())
    gains = torch.zeros(len(usable))

    def refresh(position: int) -> None:
        mates = (usable - usable[position]) % size == 0
        parts = (_gains(fourier[:, mates], chosen[mates], *group) for group in supports)
        gains[mates] = sum(parts, gains.new_zeros(())).masked_fill(chosen[mates], -1)

    for position in range(min(size, len(usable))):
        refresh(position)
    total = task.options.polish_passes * pattern.num_pilots
    with tqdm(desc="polish", unit="pilot", total=total) as bar:
        for _ in range(task.options.polish_passes):
            for position in chosen.nonzero()[:, 0].tolist():
                before, chosen[position] = gains.clone(), False
                refresh(position)
                best = int(gains.argmax())
                chosen[best] = True
                if best == position:
                    gains.copy_(before)
                else:
                    refresh(best)
                bar.update()
    pattern.logits.copy_(chosen)


def _supports(task: Task) -> list[tuple[Tensor, Tensor]]:
    """Groups of training supports: taps [S, K], and their amplitude over the noise [S, K]."""
    noise_var, count = task.noise_var(task.options.snr), task.pilot_counts[1]
    runs = task.runs(task.options.polish_trials)
    drawn = (task.channels(task.draw(TRAIN, *run, stream=POLISH)) for run in runs)
    power = torch.cat([x.tap_power(task.scenario.num_taps, noise_var, count)[:, 0] for x in drawn])
    groups = []
    for part in power[(power > 0).sum(1).argsort(stable=True)].chunk(_GROUPS):
        strength, taps = part.topk(max(1, int((part[-1] > 0).sum())))
        groups.append((taps, (strength * task.scenario.num_antennas / noise_var).sqrt()))
    return groups


def _gains(fourier: Tensor, chosen: Tensor, taps: Tensor, amplitude: Tensor) -> Tensor:
    """By how much each of n subcarriers would lower the error, given those `chosen` [n]: [n]."""
    rows = fourier[taps] * amplitude[..., None]
    used = rows[..., chosen]
    precision = used @ used.mH
    precision.diagonal(dim1=1, dim2=2).add_(1)
    spread = torch.linalg.inv(precision) @ rows
    explained = (abs2(spread) * amplitude.square()[..., None]).sum(1)
    return (explained / (1 + (rows.conj() * spread).real.sum(1))).sum(0)
