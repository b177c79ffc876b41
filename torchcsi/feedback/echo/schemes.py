"""The paper's three protocols. Any estimator plugs in, and gradients pass through."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import require, require_range
from torchcsi.estimators.base import Estimate, Estimator, combine, unflatten
from torchcsi.feedback.echo.link import Link
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator, transmit
from torchcsi.sensing.slots import run_slots
from torchcsi.tensors import energy


class Acquisition(NamedTuple):
    """The base station's estimate [..., T, M, L], and the pilots spent on each slot [..., T]."""

    estimate: Estimate
    num_pilots: Tensor


def joint(
    estimator: Estimator,
    channel: Tensor,
    theta: Operators,
    link: Link,
    *,
    in_frequency: bool = False,
) -> Acquisition:
    """The user echoes its pilots and the base station estimates.

    `channel` is taps [..., T slots, M antennas, L], or with `in_frequency` [..., T, M, N].
    The number of pilots may differ between the slots if the estimator has a `step` method.
    """
    if not isinstance(theta, PilotOperator) and len({op.num_pilots for op in theta}) > 1:
        return _streamed(estimator, channel, theta, link, in_frequency)
    y = link.up(link.down(transmit(channel, theta, in_frequency)))
    return Acquisition(estimator(y, theta), _each_slot(y))


def _streamed(
    estimator: Any, channel: Tensor, theta: Sequence[PilotOperator], link: Link, in_frequency: bool
) -> Acquisition:
    require(hasattr(estimator, "step"), "a changing number of pilots needs an estimator with step")
    require(len(theta) == channel.shape[-3], f"{len(theta)} operators do not match the slots")

    def echo(t: int, operator: PilotOperator) -> Tensor:
        slot = replace(link, noise=link.noise[..., t : t + 1, :, :])
        y = slot.up(slot.down(transmit(channel[..., t : t + 1, :, :], operator, in_frequency)))
        return y.reshape(-1, y.shape[-1])

    slots, _ = run_slots(len(theta), lambda t, _: theta[t], echo, estimator.step, None)
    stacked = combine(slots, lambda column: torch.stack(column, 1))
    spent = torch.tensor([operator.num_pilots for operator in theta], device=channel.device)
    return Acquisition(unflatten(stacked, channel.shape[:-3]), spent.repeat(*channel.shape[:-3], 1))


def conventional(
    estimator: Estimator,
    channel: Tensor,
    theta: Operators,
    projection: PilotOperator,
    link: Link,
    *,
    in_frequency: bool = False,
) -> Acquisition:
    """The user estimates and sends a `projection` of its taps; the base station recovers them.

    The projection goes up at the power of an echo. `channel` is as for `joint`.
    """
    require(
        projection.num_pilots == slot_operator(theta, 0).num_pilots,
        "the projection must send as many values as there are pilots",
    )
    y = link.down(transmit(channel, theta, in_frequency))
    sent = projection(estimator(y, theta).channel)
    level = torch.linalg.vector_norm(sent.to(torch.complex128), dim=-1, keepdim=True)
    shrink = (level / energy(y.to(level.dtype.to_complex())).sqrt()[..., None]).nan_to_num(0)
    shrink = shrink.to(y.real.dtype)
    received = link.up(sent / shrink.where(shrink > 0, 1)) * shrink
    return Acquisition(estimator(received, projection), _each_slot(y))


def differential(
    estimator: Estimator,
    channel: Tensor,
    initial: PilotOperator,
    theta: PilotOperator,
    link: Link,
    *,
    period: int = 3,
    threshold: float | None = None,
    change_estimator: Estimator | None = None,
    in_frequency: bool = False,
) -> Acquisition:
    """Recover the channel in initial slots, and in the others its change from the slot before.

    Args:
        estimator: a per-slot estimator. It is called once, on all slots [..., T, P⁰]; slots
            that are not needed are zero.
        channel: as for `joint`.
        initial: the pilots Ω⁰ of initial slots, which start with those of `theta`.
        theta: the pilots Ω of the other slots.
        period: R, the slots from one initial slot to the next.
        threshold: makes it adaptive: a slot is initial when the one before left a residual of
            more than this many times the noise power. `period` is then the longest run.
        change_estimator: for the differences [..., T, P]; `estimator` if None.
    """
    require_range("period", period, 1)
    require_range("threshold", threshold or 0, 0)
    count, outer, inner = theta.num_pilots, initial.pilots, theta.pilots
    require(
        torch.equal(outer.subcarriers[:count], inner.subcarriers)
        # While a design is being learned the two differ in their soft masks.
        and (inner.symbols.requires_grad or torch.equal(outer.symbols[:count], inner.symbols)),
        "the initial pilots must start with those of the other slots",
    )
    first, later = (
        link.up(link.down(transmit(channel, operator, in_frequency)), count)
        for operator in (initial, theta)
    )
    slots = torch.arange(later.shape[-2], device=later.device)[:, None]
    adaptive = threshold is not None
    whole = estimator(first * ((slots % period == 0) | adaptive), initial).channel
    steps = (later - later.roll(1, -2)) * (slots > 0 if adaptive else slots % period > 0)
    change = (change_estimator or estimator)(steps, theta).channel

    def send(t: int, state: _Sum) -> Tensor:
        """Who [...] gets the initial pilots."""
        return state.age == 0

    def add_up(t: int, fresh: Tensor, state: _Sum) -> tuple[tuple[Tensor, Tensor], _Sum]:
        taps = whole[..., t, :, :].where(fresh[..., None, None], state.taps + change[..., t, :, :])
        age, noise = (state.age + 1) % period, state.noise
        if threshold is not None:
            freedom = (initial.num_pilots - (taps != 0).sum((-2, -1))).clamp(min=1)
            noise = torch.where(fresh, _miss(first[..., t, :], initial, taps) / freedom, noise)
            age = age * (_miss(later[..., t, :], theta, taps) <= threshold * count * noise)
        return (taps, torch.where(fresh, initial.num_pilots, count)), _Sum(taps, age, noise)

    # Both echoes of every slot are estimated above in one batch, so a report is just its number.
    zeros = torch.zeros_like(later[..., 0, 0].real)
    start = _Sum(whole[..., 0, :, :], zeros.long(), zeros.double())
    outputs, _ = run_slots(len(slots), send, lambda t, _: t, add_up, start)
    taps, spent = zip(*outputs, strict=True)
    return Acquisition(Estimate(torch.stack(taps, -3)), torch.stack(spent, -1))


class _Sum(NamedTuple):
    """The station's running sum [..., M, L], its age in slots, and the noise at its start."""

    taps: Tensor
    age: Tensor
    noise: Tensor


def _miss(y: Tensor, theta: PilotOperator, taps: Tensor) -> Tensor:
    return energy((y - theta(taps)).to(torch.complex128))


def _each_slot(y: Tensor) -> Tensor:
    return torch.full(y.shape[:-1], y.shape[-1], device=y.device)
