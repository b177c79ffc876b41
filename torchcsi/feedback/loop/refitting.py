"""A new prior for one UE's filter, from its soundings and from the gNB's own estimates.

The prior's covariance is a mixture of three parts:

1. The plane waves of the uplink, moved to the downlink's timing, unless the reports refute them.
2. The plane waves that the past estimates show. They stand in for a missing or wrong uplink.
3. The last estimate itself, as far as the UE is slow enough to keep it. This part assumes no plane
   waves, so a still UE is learned exactly on an uncalibrated array too.

A new prior has another basis. So the filter starts again from it, and replays the kept reports.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.uplink import wave_powers
from torchcsi.feedback.loop import priors
from torchcsi.feedback.loop.evidence import PastReports, judge_uplink
from torchcsi.feedback.loop.kalman import ChannelBelief
from torchcsi.feedback.loop.modes import PathDopplers
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.soundings import SoundingComb
from torchcsi.feedback.loop.space import BeamDelaySpace
from torchcsi.feedback.loop.state import LoopState
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import put, rows_where, take


class UplinkWaves(NamedTuple):
    """The uplink's waves at the downlink's timing: `powers` [A, D] and `dopplers`, if known."""

    powers: Tensor
    dopplers: PathDopplers | None


def is_due(state: LoopState) -> Tensor:
    """[B]: whether a UE's number of reports, or its error, calls for a refit."""

    def on_schedule(early: tuple[int, ...], period: int) -> Tensor:
        count = state.reports.received
        is_early = torch.isin(count, count.new_tensor(early))
        return is_early | ((count % period == 0) & (count > early[-1]))

    with_uplink = on_schedule(TUNING.refits_with_uplink, TUNING.refit_period_with_uplink)
    # A UE that is slow to lock may have been given a wrong offset, so that is searched again.
    is_young = state.reports.received < TUNING.young_reports
    with_uplink |= is_young & (state.belief.error > TUNING.unlocked_error)
    without = on_schedule(TUNING.refits_without_uplink, TUNING.refit_period_without_uplink)
    return with_uplink.where(state.trusts_uplink, without)


class Refitter:
    """Gives UEs of a `state` a new prior. `comb` is where they last sounded, if they ever did."""

    def __init__(
        self,
        state: LoopState,
        comb: SoundingComb | None,
        report_format: ReportFormat,
        space: BeamDelaySpace,
    ) -> None:
        self.state = state
        self.comb = comb
        self.format = report_format
        self.space = space

    def refit(self, users: Tensor) -> None:
        """Replace the beliefs of the UEs with the indices `users`, in the state."""
        for user in users.split(1):
            prior = self._prior(user)
            put(self.state.belief, user, self._replayed(prior, user))

    def _prior(self, user: Tensor) -> ChannelBelief:
        """The mixture for one `user` [1]."""
        uplink = self._uplink_waves(user)
        belief = take(self.state.belief, user)
        has_estimates = int(self.state.reports.received[user]) >= TUNING.refits_without_uplink[0]
        if not has_estimates and uplink is None:
            return priors.uninformed(1, self.space)
        if not has_estimates and uplink is not None:
            return priors.from_waves(uplink.powers, belief, self.space, uplink.dopplers)

        own_powers = self._own_waves(user)
        error = belief.error[0].clamp(max=1)
        rotation = belief.doppler[0] * TUNING.lasting_slots
        lasting = priors.LastingPart(belief.mean[0], (1 - error) * (-rotation.square()).exp())
        # Half of the error is left to the residual, in the shape that it has learned.
        shape = belief.rest_power[0, 0] / (belief.polarisations * belief.rest_power.sum())
        spare = error / 2 * shape
        if uplink is None:
            return priors.from_waves(own_powers, belief, self.space, None, lasting, spare)
        powers = torch.lerp(uplink.powers, own_powers, TUNING.own_share)
        return priors.from_waves(powers, belief, self.space, uplink.dopplers, lasting, spare)

    def _uplink_waves(self, user: Tensor) -> UplinkWaves | None:
        """With unit total power, or None without soundings that the reports bear out."""
        soundings = take(self.state.soundings, user)
        if self.comb is None or int(soundings.received) == 0:
            return None
        powers = soundings.wave_powers(self.comb)
        self._judge(powers[0], user)
        if not self.state.trusts_uplink[user]:
            return None

        offset = int(self.state.offset[user])
        dopplers = soundings.path_dopplers(powers, self.comb, self.space)[0]
        if dopplers is not None:
            num_delays = powers.shape[2]
            delay = dopplers.places % num_delays
            places = dopplers.places - delay + (delay + offset) % num_delays
            dopplers = dopplers._replace(places=places)
        return UplinkWaves(powers[0].roll(offset, 1) / powers.sum(), dopplers)

    def _judge(self, powers: Tensor, user: Tensor) -> None:
        """Update the state's offset and doubt, for an uplink with the wave `powers` [A, D]."""
        state = self.state
        past = self._past_reports(user)
        if len(past.slots) == 0:
            return
        doppler = state.belief.doppler[user]
        last_offset = int(state.offset[user])
        verdict = judge_uplink(powers, doppler, last_offset, past, self.format, self.space)
        was_trusted = bool(state.trusts_uplink[user])
        state.doubt[user] = verdict.doubt + (0 if was_trusted else TUNING.refuted_handicap)
        if state.trusts_uplink[user]:
            state.offset[user] = verdict.offset
        elif was_trusted:
            # The Doppler spread in use came from the same soundings.
            state.belief.doppler[user] = TUNING.first_doppler

    def _own_waves(self, user: Tensor) -> Tensor:
        """The powers [A, D] that the periodogram of past estimates shows, with a unit total."""
        periodogram = self.state.periodogram[user]
        floor = TUNING.estimate_floor * periodogram.flatten(1).median(1).values
        limit = TUNING.estimate_floor_limit * periodogram.amax((1, 2))
        floor = floor.minimum(limit) + 1e-12
        waves = self.space.downlink_waves
        powers = wave_powers(periodogram, floor, waves.steering, waves.ramps)[0]
        return powers / powers.sum()

    def _past_reports(self, user: Tensor) -> PastReports:
        """The last few that arrived."""
        reports = take(self.state.reports, user)
        slots = rows_where(reports.arrived[0])[-TUNING.evidence_slots :]
        return PastReports(
            slots=slots,
            subcarriers=self.state.subcarriers[slots],
            symbols=self.state.symbols[self.state.group_of(user), slots],
            values=reports.values[0, slots],
            variances=reports.variances[0, slots],
        )

    def _replayed(self, prior: ChannelBelief, user: Tensor) -> ChannelBelief:
        """The prediction for the next slot that follows from `prior` and the kept reports."""
        reports = take(self.state.reports, user)
        symbols = self.state.symbols[self.state.group_of(user)]
        belief = prior
        for slot in rows_where(reports.arrived[0].cumsum(0) > 0).tolist():
            rows = slot_rows(
                symbols[:, slot], self.state.subcarriers[slot], self.format, self.space
            )
            forecast = belief.forecast(rows)
            belief = belief.updated(forecast, reports.values[:, slot], reports.variances[:, slot])
            belief = belief.predicted()
        return belief


def slot_rows(
    symbols: Tensor, subcarriers: Tensor, report_format: ReportFormat, space: BeamDelaySpace
) -> Tensor:
    """The measurement rows [G, V + 1, Q, C] of a slot's pilots [G, P, M], the reference last."""
    where = report_format.split(subcarriers)
    sent = report_format.split(symbols, 1)
    of_values = space.measurement_rows(sent.values, where.values)
    of_reference = space.measurement_rows(sent.reference[:, None], where.reference)
    return torch.cat([of_values, of_reference], 1)
