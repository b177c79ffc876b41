"""Chooses the few directions into which learned symbols send, before any gradient step.

On a correlated channel it is best to send only into the strongest *eigenbeams*, the eigenvectors of
the ports' covariance, because each tap then has fewer unknowns. Gradient steps do not find that by
themselves: a direction that is only dimmed does more harm than one that is left at full power.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcsi.datasets.splits import TRAIN
from torchcsi.learning.pilots.task import BEAMS, ChannelBatch, PilotTask

_MOST_CANDIDATES = 16  # numbers of beams to try; each costs as much as a validation


@torch.no_grad()
def with_beams(task: PilotTask) -> PilotTask:
    """`task` with the strongest eigenbeams of its training channels, if it learns symbols.

    Unless the options fix their number, it is the one that gives the least error.
    """
    options = task.options
    num_ports = task.scenario.num_antennas
    if "symbols" not in options.learn or options.beams == num_ports:
        return task
    batches = list(task.batches(TRAIN, options.validation_trials, stream=BEAMS))
    beams = _eigenbeams(batches)
    if options.beams is not None:
        return replace(task, beams=beams[: options.beams])

    step = math.ceil(num_ports / _MOST_CANDIDATES)
    candidates = [task]  # on all ports
    candidates += [replace(task, beams=beams[:count]) for count in range(step, num_ports, step)]

    def error_at_start(candidate: PilotTask) -> float:
        pattern = candidate.new_pattern()
        return task.total_error(batches, pattern())

    return min(candidates, key=error_at_start)


def _eigenbeams(batches: list[ChannelBatch]) -> Tensor:
    """The ports' weights [M beams, M ports] for each eigenbeam, the strongest first."""
    covariances = [(batch.values @ batch.values.mH).sum((0, 1)) for batch in batches]
    covariance = sum(part.to(torch.complex128) for part in covariances)
    weakest_first = torch.linalg.eigh(covariance).eigenvectors
    return weakest_first.flip(1).mH.resolve_conj()
