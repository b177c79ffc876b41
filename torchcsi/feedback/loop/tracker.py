"""One slot at the gNB: take in the soundings, choose the pilots, and take in the reports.

The UEs of all groups lie on one axis here, and the input has been checked.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.motion import FASTEST
from torchcsi.feedback.loop import aiming, priors, refitting
from torchcsi.feedback.loop.dynamics import adapted_doppler
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.soundings import Sounding, SoundingReader
from torchcsi.feedback.loop.space import BeamDelaySpace
from torchcsi.feedback.loop.state import LoopState
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import energy, put, rows_where, take


class GroupPilots(NamedTuple):
    """One slot's pilots: the `subcarriers` [P], and each group's `symbols` [G, P, M]."""

    subcarriers: Tensor
    symbols: Tensor


class SlotEstimate(NamedTuple):
    """The `coefficients` [B, Q, C] of one slot, and the expected energy [B] of their `error`."""

    coefficients: Tensor
    error: Tensor


class LoopTracker:
    """Runs the gNB's algorithm on a `state`, which it changes."""

    def __init__(
        self, state: LoopState, report_format: ReportFormat, space: BeamDelaySpace
    ) -> None:
        self.state = state
        self.format = report_format
        self.space = space
        self._reader = SoundingReader(space)

    def take_soundings(self, uplink: Tensor, subcarriers: Tensor, carrier_ratio: float) -> None:
        """Update the statistics with the `uplink` [B, M, tones] on the `subcarriers` [tones]."""
        uplink, comb = self._reader.read(uplink, subcarriers, carrier_ratio)
        users = rows_where(uplink.flatten(1).any(1))
        if len(users) == 0:
            return
        self.state.carrier_ratio.fill_(carrier_ratio)
        self.state = self.state._replace(sounded_subcarriers=comb.subcarriers)
        state = self.state

        sounding = Sounding.of(uplink[users], comb, self.space)
        soundings = take(state.soundings, users)
        changed = soundings.rays_changed(sounding)
        soundings = soundings.added(sounding, changed)
        put(state.soundings, users, soundings)
        # Only an uplink that is trusted can show that the downlink has changed too.
        self._forget_reports(users[changed & state.trusts_uplink[users]])
        state.doubt[users[changed]] = 0
        # A first sounding is used at once. Later ones wait for the next refit.
        self._refit(users[soundings.received == 1])

        # A weak sounding shows only the strongest paths, and so too little Doppler spread. Up to
        # walking speed, the spread that the reports show therefore counts too.
        in_use = state.belief.doppler[users]
        measured = TUNING.doppler_margin * soundings.doppler_spread() / carrier_ratio
        doppler = measured.clamp(max=FASTEST).maximum(in_use.clamp(max=TUNING.first_doppler))
        is_measured = state.trusts_uplink[users] & soundings.show_doppler
        state.belief.doppler[users] = doppler.where(is_measured, in_use)

    def choose_pilots(self, generator: torch.Generator) -> GroupPilots:
        """Pilots on random subcarriers, aimed by the filter's prediction and its likely error."""
        belief = self.state.belief
        groups = len(self.state.symbols)
        subcarriers = self._draw_subcarriers(generator)
        errors = belief.draw_errors(groups, self.format.num_values, generator)
        errors = self.space.response(errors, self.format.split(subcarriers).values)

        # A UE of which nothing is known yet still needs a beam for its reference.
        mean = belief.mean
        mean[:, 0] += 1e-3 * belief.basis[:, 0]
        predicted = self.space.response(mean, subcarriers).unflatten(0, (groups, -1))
        parts = self.format.split(predicted)
        error = belief.error
        error_share = (error / (error + energy(mean, 2))).view(groups, -1)
        values = aiming.value_symbols(errors, parts.values.movedim(3, 1), error_share)
        reference = aiming.reference_symbols(parts.reference, error_share)
        silent = torch.zeros_like(reference[:, :1])
        return GroupPilots(subcarriers, torch.cat([values.flatten(1, 2), reference, silent], 1))

    def take_reports(self, bits: Tensor, heard: Tensor, pilots: GroupPilots) -> SlotEstimate:
        """The estimate of this slot, after the reports [B, bits] of the UEs `heard` [B].

        The state moves on to the next slot.
        """
        state = self.state
        everyone = torch.arange(len(bits), device=bits.device)
        rows = refitting.slot_rows(pilots.symbols, pilots.subcarriers, self.format, self.space)
        forecast = state.belief.forecast(rows[state.group_of(everyone)])
        reports = state.reports
        surprise = reports.append(self.format.read(bits), heard, state.belief, forecast)
        belief = state.belief.updated(forecast, reports.values[:, -1], reports.variances[:, -1])
        belief = belief.with_learned_rest(self.space.shape, heard)
        belief = belief.with_learned_polarisation()
        estimate = SlotEstimate(belief.mean, belief.error)

        has_surprise = heard & reports.is_settled
        doppler = adapted_doppler(belief.doppler, surprise, estimate.coefficients, state.smoothed)
        belief = belief._replace(doppler=doppler.where(has_surprise, belief.doppler))
        self._remember(estimate.coefficients, heard)

        self.state = state._replace(
            belief=belief.predicted(),
            soundings=state.soundings.a_slot_later(),
            subcarriers=torch.cat([state.subcarriers[1:], pilots.subcarriers[None]]),
            symbols=torch.cat([state.symbols[:, 1:], pilots.symbols[:, None]], 1),
        )
        self._restart_if_surprised(surprise, has_surprise)
        self._refit(rows_where(heard & refitting.is_due(self.state)))
        return estimate

    def _draw_subcarriers(self, generator: torch.Generator) -> Tensor:
        """[P], of which none repeats until all N are used."""
        size = self.space.num_subcarriers
        rounds = math.ceil(self.format.num_pilots / size)
        orders = [
            torch.randperm(size, generator=generator, device=generator.device)
            for _ in range(rounds)
        ]
        return torch.cat(orders)[: self.format.num_pilots].to(self.space.device)

    def _remember(self, coefficients: Tensor, heard: Tensor) -> None:
        """Add the estimates [B, Q, C] of the UEs `heard` [B] to the running sums."""
        state = self.state
        users = rows_where(heard)
        newest = coefficients[users]
        kept = TUNING.estimate_forgetting
        state.periodogram[users] = kept * state.periodogram[users] + self.space.periodogram(newest)
        state.smoothed[users] = kept * state.smoothed[users] + newest

    def _restart_if_surprised(self, surprise: Tensor, has_surprise: Tensor) -> None:
        """Start afresh with the UEs whose reports keep surprising, by Page's CUSUM test.

            alarm ← max(0, alarm + log(surprise / reference value))

        Their rays have changed, or their uplink is wrong. Either way its soundings so far are
        refuted. Each step is limited, so that a report with a wrong bit cannot alone raise
        the alarm.
        """
        state = self.state
        reference = torch.where(
            state.trusts_uplink, TUNING.alarming_surprise, TUNING.alarming_surprise_without_uplink
        )
        step = (surprise / reference).log().clamp(max=TUNING.alarm_step_limit)
        is_slow = state.belief.doppler < TUNING.slow_doppler
        state.alarm.add_(step.where(has_surprise & is_slow, 0)).clamp_(min=0)
        users = rows_where(state.alarm > TUNING.alarm_limit)
        if len(users) == 0:
            return
        has_uplink = state.soundings.received[users] > 0
        state.doubt[users] = TUNING.refuted_handicap * has_uplink.float()
        put(state.belief, users, priors.uninformed(len(users), self.space))
        self._forget_reports(users)

    def _refit(self, users: Tensor) -> None:
        if len(users) == 0:
            return
        state = self.state
        comb = None
        if len(state.sounded_subcarriers) > 0:
            comb = self._reader.comb(state.sounded_subcarriers, float(state.carrier_ratio))
        refitting.Refitter(state, comb, self.format, self.space).refit(users)

    def _forget_reports(self, users: Tensor) -> None:
        self.state.reports.forget(users)
        self.state.periodogram[users] = 0
        self.state.smoothed[users] = 0
        self.state.alarm[users] = 0
