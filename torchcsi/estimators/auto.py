"""Chooses an estimator for each user, and checks it on pilots that it has not seen."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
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
from torchcsi.estimators.hold_out import HoldOut
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.estimators.offgrid.structure import leaves_the_taps, plane_wave_evidence
from torchcsi.estimators.tracking.tracker import Tracker
from torchcsi.gradients import USE_AN_UNROLLED_ESTIMATOR, without_gradient
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator
from torchcsi.tensors import rows_where

UNEXPLAINED_LIMIT = 0.1  # -10 dB, above which an estimate is of little use for precoding
_FAILURE = 0.25  # share of the received power that a prediction misses
_NOTHING_FOUND = 0.8  # the same share, above which the noise estimate is not believed
_SMALL_PROBLEM = 512  # coefficients, up to which trying both costs little


class RecoveryWarning(UserWarning):
    """The pilots cannot support a recovery of some channels."""


class Diagnosis(NamedTuple):
    """What `Auto` found for each user; the axes are those of y before [T, P].

    Attributes:
        off_grid: whether it chose `LearnedEstimator`; else `Tracker`, or `SCoSaMP` for one slot.
        unexplained: the share of the energy of unseen pilots, less any given noise, that the
            estimate fails to predict over the later half of the slots. It is measured on held-out
            pilots, unless the estimator's own figure is below -13 dB.
    """

    off_grid: Tensor
    unexplained: Tensor

    @property
    def doubtful(self) -> Tensor:
        """Whether the estimate misses the held-out pilots by more than -10 dB."""
        return self.unexplained > UNEXPLAINED_LIMIT


class _Choice(NamedTuple):
    """An estimate, its mean squared miss [B, T] of an unseen pilot, and who [B] is off the grid."""

    estimate: Estimate
    missed: Tensor
    off_grid: Tensor


@checks_arguments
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

    @without_gradient("Auto", USE_AN_UNROLLED_ESTIMATOR)
    def diagnose(self, y: Tensor, theta: Operators) -> tuple[Estimate, Diagnosis]:
        """The estimate, with `error_var` [..., T], and why it was chosen."""
        count_slots(y, theta)
        leading, group = y.shape[:-2], self.user_antennas
        require(group == 1 or leading[-1:] == (group,), f"y must be [..., {group} antennas, T, P]")
        y = y.reshape(-1, *y.shape[-2:])
        if isinstance(theta, PilotOperator):
            theta = check_pilots(y, theta)
        else:
            theta = [check_pilots(y, operator) for operator in theta]
        first = slot_operator(theta, 0)
        require_range("for method auto, the number of pilots", first.num_pilots, 2)
        array = fitting_array(self.array, first.num_antennas)

        check, clear = HoldOut(y, theta), self._by_user(plane_wave_evidence(y, theta, array) > 1)
        choices = []
        if len(rows := rows_where(clear)):
            choices.append(self._unopposed(check, rows))
        if len(others := rows_where(~clear)):
            choices.append(self._contested(check, others))
        choice = _joined(choices, torch.cat([rows, others]).argsort(), first.num_subcarriers)
        estimate, unexplained = self._checked(choice, check)
        diagnosis = Diagnosis(choice.off_grid.view(leading), unexplained.view(leading))
        return unflatten(estimate, leading), diagnosis

    def _unopposed(self, check: HoldOut, rows: Tensor) -> _Choice:
        """Clear plane waves need no contest. Pilots are held out only where it may have failed."""
        found = self._off_grid(check.y[rows], check.theta)
        assert found.error_var is not None and found.noise_var is not None
        expected = found.noise_var.double() + found.error_var.double() * check.pilot_power
        missed = (expected / check.unit[rows]).to(check.received.dtype)
        near_limit = missed.mean(1) > UNEXPLAINED_LIMIT / 2 * check.received[rows].mean(1)
        if len(unsure := rows_where(self._by_user(near_limit))):
            missed[unsure] = check.misses(self._off_grid, rows[unsure]).mean(2)
        return _Choice(found, missed, torch.ones_like(near_limit))

    def _contested(self, check: HoldOut, rows: Tensor) -> _Choice:
        """The estimate on the taps, unless there is cause to try the other and that wins."""
        y, theta = check.y[rows], check.theta
        slots, first = y.shape[1], slot_operator(theta, 0)
        on_grid: Estimator = Tracker(noise_var=self.noise_var) if slots > 1 else SCoSaMP()
        estimate = replace(on_grid(y, theta), support=None, iterations=None)
        misses, received = check.misses(on_grid, rows), check.received[rows].mean(1)
        departs = leaves_the_taps(y, theta, estimate.channel)
        small = first.num_antennas * first.num_taps <= _SMALL_PROBLEM
        # Few pilots hide the structure too; then only the failure of the first choice shows.
        missed = misses[:, slots // 2 :].mean((1, 2))
        failed, doubtful = missed > _FAILURE * received, missed > UNEXPLAINED_LIMIT * received
        tried = rows_where(self._by_user((departs | small | doubtful) & (received > 0)))
        off_grid = torch.zeros_like(failed)
        if len(tried):
            found = self._off_grid(y[tried], theta)
            rival = check.misses(self._off_grid, rows[tried])
            assert found.noise_var is not None and estimate.noise_var is not None
            # Noise hides small differences, so any sign that the taps do not fit decides then.
            leaves_less = found.noise_var.mean(1) < estimate.noise_var[tried].mean(1)
            favoured = (departs | failed)[tried] | leaves_less
            gain = (misses[tried] - rival)[:, slots // 2 :].mean(1)
            margin = 2 * gain.std(1, correction=0) / gain.shape[1] ** 0.5
            wins = gain.mean(1) > torch.where(favoured, -margin, margin)
            off_grid[tried] = self._by_user(wins | (missed > _NOTHING_FOUND * received)[tried])
        if len(chosen := rows_where(off_grid)):
            better = off_grid[tried]
            misses[chosen] = rival[better]
            parts = [_over_band(estimate, first.num_subcarriers), found]
            estimate = combine(parts, lambda pair: pair[0].index_copy_(0, chosen, pair[1][better]))
        return _Choice(estimate, misses.mean(2), off_grid)

    def _checked(self, choice: _Choice, check: HoldOut) -> tuple[Estimate, Tensor]:
        """The estimate with an error no smaller than its misses prove, and `unexplained` [B]."""
        estimate, unit, heard = choice.estimate, check.unit, check.received > 0
        assert estimate.error_var is not None and estimate.noise_var is not None
        missed, known = choice.missed * heard, (self.noise_var or 0) / unit * heard
        late = slice(missed.shape[1] // 2, None)
        signal = (check.received - known).clamp(min=0)[:, late].sum(1)
        unexplained = ((missed - known)[:, late].sum(1) / signal).nan_to_num(0)
        # A lower confidence limit: few pilots are held, and the final estimate uses them too.
        proven = missed / (1 + 2 / check.count**0.5) - estimate.noise_var / unit
        # Where next to nothing is predicted, whatever is not known to be noise may be channel.
        proven = torch.where((unexplained > _NOTHING_FOUND)[:, None], missed - known, proven)
        floor = (proven * unit / check.pilot_power).to(missed.dtype)
        estimate = replace(estimate, error_var=estimate.error_var.maximum(floor))
        return estimate, unexplained.clamp(0, 1).to(missed.dtype)

    def _off_grid(self, y: Tensor, theta: Operators) -> Estimate:
        found = self._learned(y.unflatten(0, (-1, self.user_antennas)), theta)
        return combine([found], lambda one: one[0].flatten(0, 1))

    @cached_property
    def _learned(self) -> LearnedEstimator:
        return LearnedEstimator(
            noise_var=self.noise_var, array=self.array, user_antennas=self.user_antennas
        )

    def _by_user(self, mask: Tensor) -> Tensor:
        return mask.view(-1, self.user_antennas).any(1).repeat_interleave(self.user_antennas)


def describe_doubt(doubtful: int, total: int) -> str:
    """The warning for so many doubtful channels."""
    return (
        f"the pilots cannot support a recovery of {doubtful} of {total} channels: the estimate "
        "misses held-out pilots by more than -10 dB (too few pilots, delays beyond num_taps, "
        "or strong noise, which noise_var would rule out)"
    )


def _over_band(estimate: Estimate, num_subcarriers: int) -> Estimate:
    return replace(estimate, response=estimate.frequency_response(num_subcarriers))


def _joined(choices: list[_Choice], order: Tensor, num_subcarriers: int) -> _Choice:
    if len(choices) == 1:
        return choices[0]
    estimates, missed, off_grid = zip(*choices, strict=True)
    whole = [_over_band(x, num_subcarriers) for x in estimates]
    estimate = combine(whole, lambda column: torch.cat(column)[order])
    return _Choice(estimate, torch.cat(missed)[order], torch.cat(off_grid)[order])
