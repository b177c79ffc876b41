"""Chooses an estimator for each user, and checks it on pilots that it has not seen."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, fitting_array
from torchcsi.checks import require, require_range
from torchcsi.estimators.base import (
    Estimate,
    Estimator,
    check_pilots,
    combine,
    count_slots,
    unflatten,
)
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.offgrid.structure import departs_from_taps
from torchcsi.estimators.tracking.tracker import Tracker
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator, transmit
from torchcsi.tensors import abs2, energy, peak, rows_where, seeded

UNEXPLAINED_LIMIT = 0.1  # -10 dB, above which an estimate is of little use for precoding
_FAILURE = 0.25  # share of the received power that a prediction misses
_HOLD_OUT_EVERY = 8  # more held pilots judge better, but judge a fit less like the final one
_FEW_PILOTS = 48  # below which under six are held out
_SMALL_PROBLEM = 512  # coefficients, up to which trying both costs little


class RecoveryWarning(UserWarning):
    """The pilots cannot support a recovery of some channels."""


class Diagnosis(NamedTuple):
    """What `Auto` found for each user; the axes are those of y before [T, P].

    Attributes:
        off_grid: whether it chose `AngleDelay`; else `Tracker`, or `SCoSaMP` for one slot.
        unexplained: the share of the held-out pilots' energy, less any given noise, that the
            estimate fails to predict over the later half of the slots.
    """

    off_grid: Tensor
    unexplained: Tensor

    @property
    def doubtful(self) -> Tensor:
        """Whether the estimate misses the held-out pilots by more than -10 dB."""
        return self.unexplained > UNEXPLAINED_LIMIT


@dataclass(frozen=True, kw_only=True)
class Auto:
    """The estimator that the pilots favour. Call it with (y [..., T slots, P], theta).

    The choice looks at all T slots. A call warns with `RecoveryWarning` of doubtful estimates.

    Attributes:
        noise_var: noise variance of one pilot; learned if None.
        array: the panel; a line if None.
        user_antennas: R; above one, y is [..., R, T, P], and a user's antennas share the choice.
    """

    noise_var: float | None = None
    array: AntennaArray | str | None = None
    user_antennas: int = 1

    def __post_init__(self) -> None:
        require_range("noise_var", self.noise_var or 0, 0)

    def __call__(self, y: Tensor, theta: Operators) -> Estimate:
        estimate, diagnosis = self.diagnose(y, theta)
        if diagnosis.doubtful.any():
            message = describe_doubt(int(diagnosis.doubtful.sum()), diagnosis.doubtful.numel())
            warnings.warn(message, RecoveryWarning, stacklevel=2)
        return estimate

    @torch.no_grad()
    def diagnose(self, y: Tensor, theta: Operators) -> tuple[Estimate, Diagnosis]:
        """The estimate, with `error_var` [..., T], and why it was chosen."""
        num_slots, leading = count_slots(y, theta), y.shape[:-2]
        y = y.reshape(-1, *y.shape[-2:])
        if isinstance(theta, PilotOperator):
            theta = check_pilots(y, theta)
        else:
            theta = [check_pilots(y, operator) for operator in theta]
        first = slot_operator(theta, 0)
        require_range("for method auto, the number of pilots", first.num_pilots, 2)
        on_grid: Estimator = Tracker(noise_var=self.noise_var) if num_slots > 1 else SCoSaMP()
        array, group = fitting_array(self.array, first.num_antennas), self.user_antennas
        require(group == 1 or leading[-1:] == (group,), f"y must be [..., {group} antennas, T, P]")
        bayesian = AngleDelay(noise_var=self.noise_var, array=array, user_antennas=group)

        def off_grid(y: Tensor, theta: Operators) -> Estimate:
            found = bayesian(y.unflatten(0, (-1, group)), theta)
            return combine([found], lambda one: one[0].flatten(0, 1))

        def by_user(mask: Tensor) -> Tensor:
            return mask.view(-1, group).any(1).repeat_interleave(group)

        check = _HoldOut(y, theta)

        estimate = replace(on_grid(y, theta), support=None, iterations=None)
        misses = check.misses(on_grid, slice(None))
        departs = departs_from_taps(y, theta, estimate.channel)
        small = first.num_antennas * first.num_taps <= _SMALL_PROBLEM
        # Few pilots hide the structure too; then only the failure of the first choice shows.
        failed = misses[:, num_slots // 2 :].mean((1, 2)) > _FAILURE * check.received.mean(1)
        tried = rows_where(by_user((departs | small | failed) & (check.scale > 0)))
        chosen = tried[:0]
        if len(tried):
            rival = check.misses(off_grid, tried)
            gain = (misses[tried] - rival)[:, num_slots // 2 :].mean(1)
            margin = gain.std(1, correction=0) / gain.shape[1] ** 0.5
            # Noise hides small differences; the structure seen then decides. Too few pilots show
            # none, and then the off-grid estimator risks less.
            favoured = departs[tried] | (small and first.num_pilots < _FEW_PILOTS)
            better = by_user(gain.mean(1) > torch.where(favoured, -margin, margin))
            chosen = tried[better]
            misses[chosen] = rival[better]
        if len(chosen):
            whole = replace(estimate, response=estimate.frequency_response(first.num_subcarriers))
            parts = [whole, off_grid(y[chosen], theta)]
            estimate = combine(parts, lambda pair: pair[0].index_copy_(0, chosen, pair[1]))

        estimate, unexplained = check.conclude(estimate, misses, self.noise_var)
        picked = torch.zeros_like(departs).index_fill_(0, chosen, True)
        diagnosis = Diagnosis(picked.view(leading), unexplained.view(leading))
        return unflatten(estimate, leading), diagnosis


def describe_doubt(doubtful: int, total: int) -> str:
    """The warning for so many doubtful channels."""
    return (
        f"the pilots cannot support a recovery of {doubtful} of {total} channels: the estimate "
        "misses held-out pilots by more than -10 dB (too few pilots, delays beyond num_taps, "
        "or strong noise, which noise_var would rule out)"
    )


class _HoldOut:
    """An eighth of the pilots of y [B, T, P], kept from the estimators."""

    def __init__(self, y: Tensor, theta: Operators) -> None:
        self.y, self.scale = y, peak(y, 2)
        count = y.shape[-1]
        # Shuffled, because a regular pattern can take every pilot of one cyclic shift.
        shuffle = torch.randperm(count, generator=seeded(count), device="cpu").to(y.device)
        operators = [theta] if isinstance(theta, PilotOperator) else theta
        order = torch.stack([op.pilots.subcarriers.argsort()[shuffle] for op in operators])
        self.held, self.used = order.tensor_split([-(-count // _HOLD_OUT_EVERY)], 1)

        def restricted(index: Tensor) -> Operators:
            pairs = zip(operators, index, strict=True)
            parts = [PilotOperator(op.pilots[rows], op.num_taps) for op, rows in pairs]
            return parts[0] if isinstance(theta, PilotOperator) else parts

        self.held_theta, self.used_theta = restricted(self.held), restricted(self.used)
        self.pilot_power = abs2(operators[0].pilots.symbols).mean()
        self.unit = self.scale.where(self.scale > 0, 1)[:, None, None]
        self.received = energy(y / self.unit) / count

    def misses(self, estimator: Estimator, rows: Tensor | slice) -> Tensor:
        """Squared errors [rows, T, held] in predicting the held pilots, in units of `unit`."""
        y = self.y[rows]
        band = estimator(y.take_along_dim(self.used[None], 2), self.used_theta).band
        predicted = transmit(band.values, self.held_theta, band.in_frequency)
        miss = y.take_along_dim(self.held[None], 2) - predicted
        return abs2(miss / self.unit[rows])

    def conclude(
        self, estimate: Estimate, misses: Tensor, given_noise: float | None
    ) -> tuple[Estimate, Tensor]:
        """The estimate with an error no smaller than the misses prove, and `unexplained` [B]."""
        assert estimate.error_var is not None and estimate.noise_var is not None
        unit = self.unit[..., 0].double().square()
        received = self.received
        missed, noise = misses.mean(2), estimate.noise_var / unit
        # A lower confidence limit: few pilots are held, and the final estimate uses them too.
        proven = (missed / (1 + 2 / misses.shape[2] ** 0.5) - noise) * (received > 0)
        late = slice(misses.shape[1] // 2, None)
        known = (given_noise or 0) / unit * (received > 0)
        signal = (received - known).clamp(min=0)[:, late].sum(1)
        unexplained = ((missed * (received > 0) - known)[:, late].sum(1) / signal).nan_to_num(0)
        # Whatever is unexplained and not known to be noise may be channel.
        doubtful = (unexplained > UNEXPLAINED_LIMIT)[:, None]
        proven = torch.where(doubtful, missed - known, proven)
        floor = (proven * unit / self.pilot_power).to(misses.dtype)
        estimate = replace(estimate, error_var=estimate.error_var.maximum(floor))
        return estimate, unexplained.clamp(0, 1).to(misses.dtype)
