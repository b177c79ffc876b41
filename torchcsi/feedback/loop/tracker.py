"""One slot at the gNB: take in the soundings, choose the pilots, and take in the reports.

The UEs of all groups lie on one axis here, and the input has been checked.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.motion import FASTEST
from torchcsi.feedback.loop import aiming, priors, refitting
from torchcsi.feedback.loop.kalman import ChannelBelief
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.soundings import Sounding, SoundingComb, Soundings
from torchcsi.feedback.loop.space import BeamDelaySpace
from torchcsi.feedback.loop.state import LoopState
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import put, rows_where, take

_SLOWEST = 0.01  # radians per slot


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

    def take_soundings(self, uplink: Tensor, comb: SoundingComb) -> None:
        """Update the statistics with the `uplink` [B, M, tones], and refit the priors now due."""
        state = self.state
        users = rows_where(uplink.flatten(1).any(1) & (state.doubt < TUNING.doubt_limit))
        if len(users) == 0:
            return
        sounding = Sounding.of(uplink[users], comb, self.space)
        soundings = take(state.soundings, users)
        changed = soundings.rays_changed(sounding)
        soundings = soundings.added(sounding, changed)

        # Only a first sounding must stand out of the noise, since gaps would hide the Doppler.
        stands_out = sounding.periodogram.amax((1, 2)) > TUNING.audible_peak * sounding.noise
        audible = rows_where(stands_out | (soundings.received > 1))
        users = users[audible]
        soundings = take(soundings, audible)
        put(state.soundings, users, soundings)
        self._forget_reports(users[changed[audible]])

        doppler = TUNING.doppler_margin * soundings.doppler_spread() / comb.carrier_ratio
        doppler = doppler.clamp(max=FASTEST)
        doppler = doppler.where(soundings.show_doppler, state.belief.doppler[users])
        state.belief.doppler[users] = doppler

        schedule = (TUNING.refit_soundings, TUNING.refit_every_soundings)
        due = rows_where(refitting.is_due(soundings.received, *schedule))
        if len(due) > 0:
            soundings = take(soundings, due)
            prior = refitting.prior_from_soundings(soundings, doppler[due], comb, self.space)
            self._start_from(prior, users[due])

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
        values = aiming.value_symbols(errors, parts.values.movedim(3, 1))
        reference = aiming.reference_symbols(parts.reference)
        silent = torch.zeros_like(reference[:, :1])
        return GroupPilots(subcarriers, torch.cat([values.flatten(1, 2), reference, silent], 1))

    def take_reports(self, bits: Tensor, heard: Tensor, pilots: GroupPilots) -> SlotEstimate:
        """The estimate of this slot, after the reports [B, bits] of the UEs `heard` [B].

        The state moves on to the next slot.
        """
        state = self.state._replace(
            subcarriers=torch.cat([self.state.subcarriers[1:], pilots.subcarriers[None]]),
            symbols=torch.cat([self.state.symbols[:, 1:], pilots.symbols[:, None]], 1),
        )
        self.state = state
        everyone = torch.arange(len(bits), device=bits.device)
        rows = refitting.slot_rows(state, -1, everyone, self.format, self.space)
        forecast = state.belief.forecast(rows)
        reports = state.reports
        surprise = reports.append(self.format.read(bits), heard, state.belief, forecast)
        belief = state.belief.updated(forecast, reports.values[:, -1], reports.variances[:, -1])
        belief = belief.with_learned_rest(self.space.shape, heard)

        self._test_uplink(surprise, heard)
        # The first reports are surprising anyway.
        surprise = surprise.where(heard & (reports.received > 2), TUNING.usual_surprise)
        doppler = self._adapted_doppler(surprise)
        self._restart_lost_tracks(belief, surprise)
        belief = belief._replace(doppler=doppler)

        self.state = state._replace(
            belief=belief.predicted(), soundings=state.soundings.a_slot_later()
        )
        estimate = SlotEstimate(belief.mean, belief.error)
        self._learn_from_estimates(belief, heard)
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

    def _test_uplink(self, surprise: Tensor, heard: Tensor) -> None:
        """A step of the CUSUM test for soundings that the reports contradict.

        doubt ← max(0, doubt + log(surprise / reference value))
        """
        state = self.state
        is_slow = state.belief.doppler < TUNING.slow_doppler
        counts = heard & (state.soundings.received > 0) & is_slow
        evidence = (surprise.clamp(max=TUNING.restart_surprise) / TUNING.doubtful_surprise).log()
        state.doubt.add_(evidence.where(counts, 0)).clamp_(min=0)

    def _adapted_doppler(self, surprise: Tensor) -> Tensor:
        """The Doppler spread [B]. Where no sounding shows it, it rises with the surprise."""
        exponent = TUNING.doppler_step * ~self.state.soundings.show_doppler
        ratio = (surprise / TUNING.usual_surprise).clamp(1 / 3, 3)
        doppler = self.state.belief.doppler * ratio ** exponent.float()
        return doppler.clamp(_SLOWEST, FASTEST)

    def _restart_lost_tracks(self, belief: ChannelBelief, surprise: Tensor) -> None:
        """Start afresh with the UEs whose rays have changed or whose uplink failed the test."""
        state = self.state
        sounded = state.soundings.received > 0
        wrong_uplink = sounded & (state.doubt >= TUNING.doubt_limit)
        users = rows_where((surprise > TUNING.restart_surprise) | wrong_uplink)
        if len(users) == 0:
            return
        # An uplink that was set aside earlier gets another chance with the new rays.
        state.doubt[users] *= sounded[users]
        put(state.soundings, users, Soundings.none(len(users), self.space))
        put(belief, users, priors.uninformed(len(users), self.space))
        self._forget_reports(users)

    def _learn_from_estimates(self, belief: ChannelBelief, heard: Tensor) -> None:
        """For UEs without an uplink, let the estimates stand in for soundings."""
        state = self.state
        users = rows_where(heard & (state.soundings.received == 0))
        if len(users) == 0:
            return
        newest = self.space.periodogram(take(belief, users).mean)
        state.periodogram[users] = TUNING.estimate_forgetting * state.periodogram[users] + newest
        schedule = (TUNING.refit_reports, TUNING.refit_every_reports)
        users = users[refitting.is_due(state.reports.received[users], *schedule)]
        if len(users) > 0:
            periodogram = state.periodogram[users]
            prior = refitting.prior_from_estimates(periodogram, take(belief, users), self.space)
            self._start_from(prior, users)

    def _start_from(self, prior: ChannelBelief, users: Tensor) -> None:
        belief = refitting.replayed(prior, users, self.state, self.format, self.space)
        put(self.state.belief, users, belief)

    def _forget_reports(self, users: Tensor) -> None:
        self.state.reports.forget(users)
        self.state.periodogram[users] = 0
