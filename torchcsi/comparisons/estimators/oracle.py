"""What an oracle is told of a batch: the true support, powers, noise and correlation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torchcsi.channels.source import Channels
from torchcsi.comparisons.estimators.batch import Batch
from torchcsi.comparisons.trials import CHANNELS
from torchcsi.estimators.side_information import Paths, Truth
from torchcsi.tensors import energy, inner

_LEAST_CHANGE = 1e-6  # of the channel's power; a prior of exactly zero could not be inverted


def truth_of_channel(batch: Batch) -> Truth:
    correlation, persistence = _correlations(batch)
    return _truth(
        batch,
        tap_power=partial(Channels.tap_power, num_pilots=batch.num_pilots),
        noise_factor=1,
        power_factor=1,
        correlation=correlation,
        persistence=persistence,
    )


def truth_of_change(batch: Batch) -> Truth:
    """Of h[t] - h[t-1], which the differential scheme recovers.

    It has the noise of two slots, and the power 2(1 - ρ) for a correlation ρ from slot to slot.
    One change is taken to say nothing of the next.
    """
    _, later = batch.nested_pilots()
    _, persistence = _correlations(batch)
    return _truth(
        batch,
        tap_power=partial(Channels.change_power, num_pilots=later.num_pilots),
        noise_factor=2,
        power_factor=max(2 * (1 - persistence), _LEAST_CHANGE),
        correlation=0,
        persistence=0,
    )


def _truth(
    batch: Batch,
    tap_power: Callable[..., torch.Tensor],
    noise_factor: float,
    power_factor: float,
    correlation: float,
    persistence: float,
) -> Truth:
    scenario = batch.scenario
    channel_power = scenario.source.power
    tap_powers = []
    noise_vars = []
    by_point = batch.channels.values.chunk(len(batch.links))
    for link, values in zip(batch.links, by_point, strict=True):
        noise_var = noise_factor * link.echo_noise_var(scenario.num_antennas * channel_power)
        channels = Channels(values, batch.channels.in_frequency)
        tap_powers.append(tap_power(channels, scenario.num_taps, noise_var))
        noise_vars.append(values.real.new_full((len(values),), noise_var))
    return Truth(
        tap_power=torch.cat(tap_powers),
        noise_var=torch.cat(noise_vars),
        mean_tap_power=power_factor * channel_power / scenario.num_taps,
        correlation=correlation,
        persistence=persistence,
        paths=partial(_paths, batch),
    )


def _correlations(batch: Batch) -> tuple[float, float]:
    """From slot to slot: of the amplitudes, and of the whole channel, which also loses taps."""
    model = batch.scenario.markov
    if model is not None:
        return model.correlation, model.correlation * (1 - model.death_probability)
    taps = batch.channels.taps(batch.scenario.num_taps)
    lagged = inner(taps[:, 1:], taps[:, :-1], 2).sum() / energy(taps[:, 1:], 2).sum()
    correlation = float(lagged.nan_to_num(0).clamp(-1, 1))
    return correlation, correlation


def _paths(batch: Batch) -> Paths:
    """The delays and covariances of a 3GPP model's paths, from the same draw as the channels."""
    trials = batch.trials
    source: Any = batch.scenario.source
    return source.path_statistics(len(trials.channels.values), trials.rng(CHANNELS))
