"""The paper's differential scheme: after an initial slot, the gNB recovers only what has changed.

    initial slot:  ĥ[t] = estimate(y⁰[t])
    other slots:   ĥ[t] = ĥ[t-1] + estimate(y[t] - y[t-1])

A change has fewer taps than the channel, so the other slots need fewer pilots.
"""

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.multipath import response_to_taps
from torchcsi.checks import require, require_range
from torchcsi.estimators.base import Estimate, Estimator
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.schemes import Acquisition
from torchcsi.sensing.operator import PilotOperator, transmit
from torchcsi.tensors import energy


@checks_arguments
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
        estimator: any estimator. It is called once, on all slots [..., T, P⁰]. Slots that are
            not needed are zeros, which an estimator with memory takes for missed slots.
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
    _require_nested(initial, theta)

    def echo(operator: PilotOperator) -> Tensor:
        received = link.down(transmit(channel, operator, in_frequency))
        # Both kinds of slot set the quantiser's range from the pilots that they share.
        return link.up(received, ranging=theta.num_pilots)

    initial_echo = echo(initial)
    later_echo = echo(theta)

    # Every slot that may be needed in a role is estimated in that role, in one batch. The loop
    # below uses only the echo that the gNB would have asked for.
    slots = torch.arange(later_echo.shape[-2], device=later_echo.device)[:, None]
    adaptive = threshold is not None
    may_be_initial = (slots % period == 0) | adaptive
    may_be_later = slots > 0 if adaptive else slots % period > 0
    whole = estimator(initial_echo * may_be_initial, initial)
    differences = (later_echo - later_echo.roll(1, -2)) * may_be_later
    change = (change_estimator or estimator)(differences, theta)

    # An off-grid estimator's response holds more than its L taps do, so then responses are summed.
    has_response = whole.response is not None or change.response is not None
    size = theta.num_subcarriers
    whole_values = whole.frequency_response(size) if has_response else whole.channel
    change_values = change.frequency_response(size) if has_response else change.channel

    def residual(y: Tensor, operator: PilotOperator, values: Tensor) -> Tensor:
        fitted = operator.sample(values) if has_response else operator(values)
        return energy((y - fitted).to(torch.complex128))

    # `total` is ĥ[t], and `age` counts the slots since each UE's last initial slot.
    sums = []
    initial_slots = []
    total = whole_values[..., 0, :, :]
    age = torch.zeros(later_echo.shape[:-2], dtype=torch.long, device=later_echo.device)
    noise_var = age.double()
    for slot in range(len(slots)):
        is_initial = age == 0
        continued = total + change_values[..., slot, :, :]
        total = torch.where(is_initial[..., None, None], whole_values[..., slot, :, :], continued)
        sums.append(total)
        initial_slots.append(is_initial)
        age = (age + 1) % period
        if threshold is not None:
            unexplained = residual(initial_echo[..., slot, :], initial, total)
            measured_noise_var = _noise_var(whole, slot, unexplained, initial)
            noise_var = torch.where(is_initial, measured_noise_var, noise_var)
            limit = threshold * theta.num_pilots * noise_var
            still_fits = residual(later_echo[..., slot, :], theta, total) <= limit
            age = torch.where(still_fits, age, 0)  # a poor fit makes the next slot initial

    totals = torch.stack(sums, -3)
    spent = torch.where(torch.stack(initial_slots, -1), initial.num_pilots, theta.num_pilots)
    if has_response:
        return Acquisition(
            Estimate(response_to_taps(totals, theta.num_taps), response=totals), spent
        )
    return Acquisition(Estimate(totals), spent)


def _noise_var(whole: Estimate, slot: int, residual: Tensor, initial: PilotOperator) -> Tensor:
    """The noise on one pilot [...], from the `residual` energy of an initial slot's estimate."""
    if whole.response is not None and whole.noise_var is not None:
        return whole.noise_var[..., slot].double()  # it has no count of unknowns to go by
    unknowns = (whole.channel[..., slot, :, :] != 0).sum((-2, -1))
    return residual / (initial.num_pilots - unknowns).clamp(min=1)


def _require_nested(initial: PilotOperator, theta: PilotOperator) -> None:
    shared = initial.pilots[: theta.num_pilots]
    same_places = torch.equal(shared.subcarriers, theta.pilots.subcarriers)
    # While a design is being learned, the two differ in their soft masks.
    is_learned = theta.pilots.symbols.requires_grad
    require(
        same_places and (is_learned or torch.equal(shared.symbols, theta.pilots.symbols)),
        "the initial pilots must start with those of the other slots",
    )
