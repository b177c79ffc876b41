"""Chooses the few directions into which learned symbols send, before any gradient step.

On a correlated channel the best symbols have low rank, for then a tap has fewer unknowns. Gradient
steps do not find that: a direction that is only dimmed does more harm than one left at full power.
"""

from dataclasses import replace

import torch

from torchcsi.datasets.splits import TRAIN
from torchcsi.learning.pilots.task import BEAMS, Task

_MOST_RANKS = 16  # ranks tried; each costs a validation


@torch.no_grad()
def with_beams(task: Task) -> Task:
    """`task` with the leading eigenbeams of its training channels, as many as serve it best."""
    options, size = task.options, task.scenario.num_antennas
    if "symbols" not in options.learn or options.beams == size:
        return task
    runs = task.runs(options.validation_trials)
    batches = [task.draw(TRAIN, *run, stream=BEAMS) for run in runs]
    covariance = sum((b.values @ b.values.mH).sum((0, 1)).to(torch.complex128) for b in batches)
    beams = torch.linalg.eigh(covariance).eigenvectors.flip(1).mH.resolve_conj()

    def error(candidate: Task) -> float:
        pilots = candidate.new_pattern()()
        return sum(float(task.errors(batch, pilots, options.snr).sum()) for batch in batches)

    if options.beams is not None:
        return replace(task, beams=beams[: options.beams])
    step = -(-size // _MOST_RANKS)
    return min(
        [task, *(replace(task, beams=beams[:n]) for n in range(step, size, step))], key=error
    )
