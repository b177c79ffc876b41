"""Statistics of a file's channels that tell which estimators suit them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.channels.source import unit_power
from torchcsi.checks import InputError
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offsets import find_offset
from torchcsi.io.user_files.channel_file import ChannelFile
from torchcsi.tensors import abs2, energy

# How much is looked at. More is surer and slower.
_MOST_ENTRIES = 2**24
_MOST_SLOTS = 24
_SEARCHED_PLACES = 32  # in a file whose first channels have no signal

# Slots have their own offsets in gain, phase and timing if removing these leaves a quarter of the
# change between slots. A change below 1% of the energy does not count, because the Doppler shift of
# a line of sight can look like a small phase offset.
_LEAST_REDUCTION = 4.0
_LEAST_CHANGE = 1e-2


@dataclass(frozen=True)
class ChannelProfile:
    """Statistics of channels that were each scaled to unit power.

    Attributes:
        delay_power: [N taps], the share of the energy in each; the last ones are negative delays.
        left_out: [N]. Entry k is the share of the energy outside each slot's k + 1 strongest taps.
        slot_correlation: [T lags], the magnitude of the correlation between slots.
        shows_plane_waves: whether the ports behave as an array, and not as if independent.
    """

    delay_power: Tensor
    left_out: Tensor
    slot_correlation: Tensor
    shows_plane_waves: bool


@dataclass(frozen=True)
class SlotOffsets:
    """By how much a slot differs from the one before, as rms values over the slots."""

    phase_rad: float
    gain_db: float
    timing_samples: float


def first_channels(file: ChannelFile) -> Tensor:
    """The file's first channels that have a signal, [channel, slot, M, N], each at unit power."""
    num_channels, num_slots, num_ports, size = file.shape
    slots = max(1, min(num_slots, _MOST_SLOTS, _MOST_ENTRIES // (num_ports * size)))
    count = max(1, _MOST_ENTRIES // (slots * num_ports * size))
    for start in range(0, num_channels, max(count, num_channels // _SEARCHED_PLACES)):
        response = file.read(start, start + count, slots)
        has_signal = response.flatten(1).any(1)
        if has_signal.any():
            return unit_power(response[has_signal]).values
    raise InputError(f"the channels of {file.path} are zero wherever they were looked at")


def channel_profile(response: Tensor) -> ChannelProfile:
    """The profile of responses [channel, slot, M ports, N subcarriers]."""
    taps = torch.fft.ifft(response)
    tap_power = abs2(taps).sum(2).double()
    total = tap_power.sum()
    strongest_first = tap_power.sort(descending=True).values.sum((0, 1)) / total

    num_slots = taps.shape[1]
    correlations = []
    for lag in range(num_slots):
        early = taps[:, : num_slots - lag]
        late = taps[:, lag:]
        overlap = (late * early.conj()).sum((2, 3)).abs().sum()
        correlations.append(overlap / (energy(early, 2) * energy(late, 2)).sqrt().sum())

    # Plane waves give peaks in a DFT over the ports. `directionality` is above one if it has them.
    beam_power = abs2(torch.fft.fft(taps.mT))
    evidence = directionality(beam_power)[tap_power.sum(2) > 0].mean()
    return ChannelProfile(
        delay_power=tap_power.sum((0, 1)) / total,
        left_out=1 - strongest_first.cumsum(0),
        slot_correlation=torch.stack(correlations),
        shows_plane_waves=bool(evidence > 1),
    )


def slot_offsets(response: Tensor, reach: int) -> SlotOffsets | None:
    """How the gain, phase and timing of one channel [slot, M, N] jump from slot to slot.

    Raw captures have such jumps. The result is None if there are none. Timings are searched within
    `reach` samples.
    """
    if len(response) < 2:
        return None
    size = response.shape[2]
    subcarriers = torch.arange(size)
    before = response[:-1]
    after = response[1:]
    offset, _ = find_offset(after, before, subcarriers, size, reach)
    factor = offset.factor(subcarriers, size)
    change = energy(after - before, 3)
    change_left = energy(after - before * factor[:, None], 3)
    if not change > _LEAST_REDUCTION * change_left + _LEAST_CHANGE * energy(after, 3):
        return None
    return SlotOffsets(
        phase_rad=_rms(factor[:, size // 2].angle()),
        gain_db=_rms(20 * offset.gain.abs().log10()),
        timing_samples=_rms(offset.timing),
    )


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
