"""What sweeps and training draw their channels from."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchcsi.channels.markov import MarkovChannel
from torchcsi.channels.multipath import response_to_taps, taps_to_response
from torchcsi.tensors import energy, peak


@dataclass(frozen=True)
class Channels:
    """True channels, as taps [..., M, L] or, with `in_frequency`, a response [..., M, N]."""

    values: Tensor
    in_frequency: bool = False

    def response(self, num_subcarriers: int) -> Tensor:
        """[..., M antennas, N subcarriers]."""
        return self.values if self.in_frequency else taps_to_response(self.values, num_subcarriers)

    def taps(self, num_taps: int) -> Tensor:
        """[..., M antennas, L taps]."""
        return response_to_taps(self.values, num_taps) if self.in_frequency else self.values


class ChannelSource(Protocol):
    """A supply of channels whose mean |H|² on one antenna and subcarrier is `power`."""

    @property
    def power(self) -> float: ...

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        """Channels `first` to `first + count - 1`, [count, num_slots, M, L or N], on the CPU."""


@dataclass(frozen=True)
class MarkovSource:
    """The paper's channel as a source."""

    model: MarkovChannel

    @property
    def power(self) -> float:
        return self.model.activity * self.model.num_taps

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        return Channels(self.model.sample(count, num_slots, generator=generator))


def unit_power(response: Tensor) -> Channels:
    """Scale each channel of [B, T, M, N] to mean |H|² = 1, so that SNR holds for each user."""
    tiny = torch.finfo(response.dtype).tiny
    response = response / peak(response, 3).clamp(min=tiny)[:, None, None, None]
    power = energy(response, 3) / response[0].numel()
    response = response / power.sqrt().clamp(min=1e-12)[:, None, None, None]
    return Channels(response.to(torch.complex64), in_frequency=True)
