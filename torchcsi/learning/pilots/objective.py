"""The loss of the gradient steps, and how the soft placement hardens as they go.

A subcarrier either carries a pilot or does not, and that choice has no gradient. So in training
each subcarrier has a mask between 0 and 1, and sends with the power mask**exponent. As the
*temperature* falls, the masks move towards 0 and 1.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.estimators.base import Estimator
from torchcsi.estimators.greedy.unrolled import UnrolledSCoSaMP
from torchcsi.learning.pilots.task import ChannelBatch, NestedPilots, PilotTask


class Relaxation(NamedTuple):
    """The arguments of `LearnablePilots.forward`. At a temperature of 0 the placement is hard."""

    temperature: float
    exponent: float


# A colder start would freeze the first, random placement. A higher exponent punishes faint pilots
# more, but flattens the gradients.
_FIRST = Relaxation(temperature=1.0, exponent=2.0)
_LAST = Relaxation(temperature=0.25, exponent=5.0)
_SOFT_SHARE = 0.75  # of the steps, if symbols or powers are learned too

_GATE_WIDTH = 0.05  # nats; wider gates give more gradient and a less faithful estimator
_SOLVER_TOLERANCE = 1e-4  # closer solves only slow the steps
_TINY = 1e-12  # keeps the loss finite for a batch of zeros


def relaxation(task: PilotTask, progress: float) -> Relaxation:
    """At `progress` from 0 to 1. The temperature falls geometrically; the exponent rises evenly."""
    learn = set(task.options.learn)
    # Symbols and powers finish on the hard placement, which is the one that they must suit.
    soft_share = 1 if learn == {"placement"} else _SOFT_SHARE
    done = progress / soft_share
    if done >= 1 or "placement" not in learn:
        return Relaxation(temperature=0.0, exponent=_FIRST.exponent)
    temperature = _FIRST.temperature * (_LAST.temperature / _FIRST.temperature) ** done
    exponent = _FIRST.exponent + (_LAST.exponent - _FIRST.exponent) * done
    return Relaxation(temperature, exponent)


def training_loss(task: PilotTask, batch: ChannelBatch, pilots: NestedPilots) -> Tensor:
    """The batch's NMSE in dB, under the unrolled S-CoSaMP or the estimator that the user chose."""
    chosen = task.options.estimator
    if chosen is None:
        estimator, change_estimator = _unrolled_estimators(task, batch)
    else:
        estimator = change_estimator = task.estimator(with_gradient=True)
    error = task.errors(batch, pilots, estimator, change_estimator).sum()
    require(
        chosen is None or error.requires_grad or not torch.is_grad_enabled(),
        f"{chosen} has no gradient; write it in PyTorch, without detach() and no_grad()",
    )
    energy = task.channels(batch).energy().sum()
    return 10 * ((error + _TINY) / (energy + _TINY)).log10()


def _unrolled_estimators(task: PilotTask, batch: ChannelBatch) -> tuple[Estimator, Estimator]:
    """One for the channel, and one for its change. Both are oracles: they are told the true K."""
    options = task.options
    num_taps = task.scenario.num_taps
    channels = task.channels(batch)
    noise_var = task.noise_var(options.snr)

    # With fewer beams than ports a tap has fewer unknowns, so each pilot counts for more.
    worth = 1 if task.beams is None else task.scenario.num_antennas / len(task.beams)
    num_initial, num_later = task.pilot_counts

    sparsity: Tensor | int | None = options.sparsity
    if sparsity is None:
        tap_power = channels.tap_power(num_taps, noise_var, round(worth * num_initial))
        sparsity = (tap_power > 0).sum(-1)
    change_sparsity: Tensor | int = 0
    if task.nested:
        # The difference of two echoes has the noise of both.
        change_power = channels.change_power(num_taps, 2 * noise_var, round(worth * num_later))
        change_sparsity = (change_power > 0).sum(-1)

    # As in LMMSE, the ridge is the noise over the mean power of an active tap.
    mean_sparsity = float(torch.as_tensor(sparsity).float().mean())
    ridge = noise_var * mean_sparsity / task.scenario.source.power
    unrolled = UnrolledSCoSaMP(options.depth, _GATE_WIDTH, ridge, _SOLVER_TOLERANCE)
    return partial(unrolled, sparsity=sparsity), partial(unrolled, sparsity=change_sparsity)
