"""New priors for the filter, from the soundings or else from the gNB's own estimates.

A new prior has another basis. So the filter starts again from it, and replays the kept reports.
"""

import torch
from torch import Tensor

from torchcsi.estimators.uplink import wave_powers
from torchcsi.feedback.loop import priors
from torchcsi.feedback.loop.kalman import ChannelBelief
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.soundings import SoundingComb, Soundings
from torchcsi.feedback.loop.space import BeamDelaySpace
from torchcsi.feedback.loop.state import LoopState
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import take


def is_due(count: Tensor, early: tuple[int, ...], every: int) -> Tensor:
    """[B]: whether a `count` [B] is one of the `early` ones, or a later multiple of `every`."""
    is_early = torch.isin(count, count.new_tensor(early))
    return is_early | ((count % every == 0) & (count > early[-1]))


def prior_from_soundings(
    soundings: Soundings, doppler: Tensor, comb: SoundingComb, space: BeamDelaySpace
) -> ChannelBelief:
    """The uplink's plane waves, each with its Doppler shift where the soundings show it."""
    powers = soundings.wave_powers(comb)
    path_dopplers = soundings.path_dopplers(powers, comb, space)
    return priors.from_waves(powers, doppler, space, path_dopplers)


def prior_from_estimates(
    periodogram: Tensor, belief: ChannelBelief, space: BeamDelaySpace
) -> ChannelBelief:
    """The plane waves that the `periodogram` [B, A, D] of past estimates shows."""
    floor = TUNING.estimate_floor * periodogram.flatten(1).median(1).values
    limit = TUNING.estimate_floor_limit * periodogram.amax((1, 2))
    floor = floor.minimum(limit) + 1e-12
    waves = space.downlink_waves
    powers = wave_powers(periodogram, floor, waves.steering, waves.ramps)
    # Half of the error is left to the residual, in the shape that it has learned.
    shape = belief.rest_power / belief.rest_power.sum(2, keepdim=True) / belief.polarisations
    spare = belief.error.clamp(max=1)[:, None, None] / 2 * shape
    return priors.from_waves(powers, belief.doppler, space, spare=spare)


def replayed(
    prior: ChannelBelief,
    users: Tensor,
    state: LoopState,
    report_format: ReportFormat,
    space: BeamDelaySpace,
) -> ChannelBelief:
    """The prediction for the next slot that follows from `prior` and the reports of `users`."""
    reports = take(state.reports, users)
    belief = prior
    for slot in reports.slots_in_use:
        rows = slot_rows(state, slot, users, report_format, space)
        forecast = belief.forecast(rows)
        belief = belief.updated(forecast, reports.values[:, slot], reports.variances[:, slot])
        belief = belief.predicted()
    return belief


def slot_rows(
    state: LoopState, slot: int, users: Tensor, report_format: ReportFormat, space: BeamDelaySpace
) -> Tensor:
    """The measurement rows [users, V + 1, Q, C] of a kept `slot`, with the reference last."""
    subcarriers = report_format.split(state.subcarriers[slot])
    symbols = report_format.split(state.symbols[:, slot], 1)
    of_values = space.measurement_rows(symbols.values, subcarriers.values)
    of_reference = space.measurement_rows(symbols.reference[:, None], subcarriers.reference)
    by_group = torch.cat([of_values, of_reference], 1)
    group_size = len(state.doubt) // len(by_group)
    return by_group[users // group_size]
