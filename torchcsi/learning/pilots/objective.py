"""What the gradient steps lower, and how the relaxed design hardens as they go."""

from functools import partial

import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.estimators.base import Estimator
from torchcsi.estimators.greedy.unrolled import UnrolledSCoSaMP
from torchcsi.learning.pilots.task import Batch, Nested, Task

_TEMPERATURES = (1.0, 0.25)  # first and last; colder sooner freezes the random start
_EXPONENTS = (2.0, 5.0)  # first and last; higher punishes faint pilots, and flattens gradients
_GATE_WIDTH = 0.05  # nats; wider gates give more gradient and a less faithful estimator
_SOLVER_TOLERANCE = 1e-4  # closer solves only slow the steps


def relaxation(task: Task, progress: float) -> tuple[float, float]:
    """The temperature and the exponent of the mask, at `progress` from 0 to 1."""
    learn = set(task.options.learn)
    # Symbols and power finish on the hard placement, which is the one they must suit.
    done = progress / (1 if learn == {"placement"} else 0.75)
    if done >= 1 or "placement" not in learn:
        return 0.0, _EXPONENTS[0]
    (hot, cold), (low, high) = _TEMPERATURES, _EXPONENTS
    return hot * (cold / hot) ** done, low + (high - low) * done


def training_loss(task: Task, batch: Batch, pilots: Nested) -> Tensor:
    """The batch's NMSE in dB, under the chosen estimator or the unrolled S-CoSaMP."""
    own = task.options.estimator
    if own is None:
        estimators = _unrolled_estimators(task, batch)
    else:
        estimators = (task.estimator(with_gradient=True), task.estimator(with_gradient=True))
    error = task.errors(batch, pilots, task.options.snr, estimators).sum()
    require(
        own is None or error.requires_grad or not torch.is_grad_enabled(),
        f"{own} has no gradient; write it in PyTorch, without detach() and no_grad()",
    )
    return 10 * ((error + 1e-12) / (task.channels(batch).energy().sum() + 1e-12)).log10()


def _unrolled_estimators(task: Task, batch: Batch) -> tuple[Estimator, Estimator]:
    """For the channel and for its change. Each is told K, and so is an oracle."""
    options, taps = task.options, task.scenario.num_taps
    channels, noise_var = task.channels(batch), task.noise_var(options.snr)
    # With fewer beams than antennas, a tap has fewer unknowns and the pilots go further.
    reach = 1 if task.beams is None else task.scenario.num_antennas / len(task.beams)
    first, later = (round(reach * count) for count in task.pilot_counts)
    whole = options.sparsity or (channels.tap_power(taps, noise_var, first) > 0).sum(-1)
    change = (channels.change_power(taps, 2 * noise_var, later) > 0).sum(-1) if task.nested else 0
    ridge = noise_var * float(torch.as_tensor(whole).float().mean()) / task.scenario.source.power
    unrolled = UnrolledSCoSaMP(options.depth, _GATE_WIDTH, ridge, _SOLVER_TOLERANCE)
    return partial(unrolled, sparsity=whole), partial(unrolled, sparsity=change)
