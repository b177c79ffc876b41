"""The paper's joint and conventional schemes, for any estimator and on all slots at once.

`differential.py` has its third scheme. Gradients pass through all three.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require
from torchcsi.estimators.base import Estimate, Estimator, combine, unflatten
from torchcsi.feedback.echo.link import Link
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator, transmit


class Acquisition(NamedTuple):
    """The gNB's estimate [..., T, M, L], and the pilots spent on each slot [..., T]."""

    estimate: Estimate
    num_pilots: Tensor


@checks_arguments
def joint(
    estimator: Estimator,
    channel: Tensor,
    theta: Operators,
    link: Link,
    *,
    in_frequency: bool = False,
) -> Acquisition:
    """The UE echoes its pilots, and the gNB estimates h from y = Θh + noise.

    `channel` is taps [..., T slots, M antennas, L], or with `in_frequency` [..., T, M, N].
    The number of pilots may differ between the slots if the estimator has a `step` method.
    """
    if not isinstance(theta, PilotOperator) and len({one.num_pilots for one in theta}) > 1:
        return _joint_slot_by_slot(estimator, channel, theta, link, in_frequency)
    received = link.down(transmit(channel, theta, in_frequency))
    echoed = link.up(received)
    return Acquisition(estimator(echoed, theta), _pilots_per_slot(echoed))


def _joint_slot_by_slot(
    estimator: Any, channel: Tensor, theta: Sequence[PilotOperator], link: Link, in_frequency: bool
) -> Acquisition:
    require(hasattr(estimator, "step"), "a changing number of pilots needs an estimator with step")
    require(len(theta) == channel.shape[-3], f"{len(theta)} operators do not match the slots")
    estimates = []
    state = None
    for slot, operator in enumerate(theta):
        this_slot = slice(slot, slot + 1)
        slot_link = replace(link, noise=link.noise[..., this_slot, :, :])
        received = slot_link.down(transmit(channel[..., this_slot, :, :], operator, in_frequency))
        echoed = slot_link.up(received).reshape(-1, operator.num_pilots)
        estimate, state = estimator.step(echoed, operator, state)
        estimates.append(estimate)

    batch_shape = channel.shape[:-3]
    stacked = combine(estimates, lambda slots: torch.stack(slots, 1))
    spent = torch.tensor([operator.num_pilots for operator in theta], device=channel.device)
    return Acquisition(unflatten(stacked, batch_shape), spent.repeat(*batch_shape, 1))


@checks_arguments
def conventional(
    estimator: Estimator,
    channel: Tensor,
    theta: Operators,
    projection: PilotOperator,
    link: Link,
    *,
    in_frequency: bool = False,
) -> Acquisition:
    """The UE estimates its taps and sends their `projection`; the gNB recovers them from that.

    The projection goes up at the power that an echo would have. `channel` is as for `joint`.
    """
    require(
        projection.num_pilots == slot_operator(theta, 0).num_pilots,
        "the projection must send as many values as there are pilots",
    )
    received = link.down(transmit(channel, theta, in_frequency))
    projected = projection(estimator(received, theta).channel)

    # The UE divides by this gain and the gNB multiplies by it. It is zero if nothing was received.
    echo_norm = _norm(received)
    gain = _norm(projected) / echo_norm.where(echo_norm > 0, 1) * (echo_norm > 0)
    gain = gain.to(received.real.dtype)
    heard = link.up(projected / gain.where(gain > 0, 1)) * gain
    return Acquisition(estimator(heard, projection), _pilots_per_slot(received))


def _norm(values: Tensor) -> Tensor:
    """[..., 1] of [..., P], in double precision so that tiny gains do not underflow."""
    return torch.linalg.vector_norm(values.to(torch.complex128), dim=-1, keepdim=True)


def _pilots_per_slot(y: Tensor) -> Tensor:
    return torch.full(y.shape[:-1], y.shape[-1], device=y.device)
