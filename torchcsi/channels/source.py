"""What sweeps and training draw their channels from."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchcsi.channels.markov import MarkovChannel, shared_sample
from torchcsi.channels.multipath import response_to_taps, taps_to_response
from torchcsi.checks import require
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

    def to(self, device: torch.device) -> "Channels":
        """The same channels on `device`."""
        return Channels(self.values.to(device), self.in_frequency)

    def energy(self) -> Tensor:
        """[...], summed over antennas and averaged over the band."""
        return energy(self.values, 2) / (self.values.shape[-1] if self.in_frequency else 1)

    def squared_error(self, other: "Channels", num_subcarriers: int) -> Tensor:
        """The `energy` [...] of the difference from `other`, over the whole band."""
        if not (self.in_frequency or other.in_frequency):
            return Channels(self.values - other.values).energy()
        miss = self.response(num_subcarriers) - other.response(num_subcarriers)
        return Channels(miss, in_frequency=True).energy()

    def tap_power(self, num_taps: int, noise_var: float, num_pilots: int) -> Tensor:
        """What an oracle knows: the variance [..., L] of each tap, zero off the support.

        Taps are the paper's channel, with unit variance. A response has no true support; it
        gets the taps that lower the error of a least-squares fit to so many noisy pilots.
        """
        if not self.in_frequency:
            return (self.values != 0).any(-2).to(self.values.real.dtype)
        size = self.values.shape[-2]
        power = energy(self.taps(num_taps).mT) / size
        ranked = power.sort(descending=True).values
        missed = self.energy()[..., None] - size * ranked.cumsum(-1)
        unknowns = size * torch.arange(1, num_taps + 1, device=power.device)
        error = missed + (noise_var + missed) * unknowns / (num_pilots - unknowns).clamp(min=1e-6)
        return power * (power >= ranked.gather(-1, error.argmin(-1, keepdim=True)))

    def change_power(self, num_taps: int, noise_var: float, num_pilots: int) -> Tensor:
        """`tap_power` of the change into each slot of [..., T, M, ·]: births and deaths."""
        if self.in_frequency:
            change = Channels(self.values - self.values.roll(1, -3), in_frequency=True)
            return change.tap_power(num_taps, noise_var, num_pilots)
        power = self.tap_power(num_taps, noise_var, num_pilots)
        return (power - power.roll(1, -2)).abs()


class ChannelSource(Protocol):
    """A supply of channels whose mean |H|² on one antenna and subcarrier is `power`."""

    @property
    def power(self) -> float: ...

    @property
    def size(self) -> int | None:
        """How many channels there are before they repeat; None for a model."""

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        """Channels `first` to `first + count - 1`, [count, num_slots, M, L or N], on the CPU."""


@dataclass(frozen=True)
class MarkovSource:
    """The paper's channel; `share` of the taps is common to `group` consecutive channels."""

    model: MarkovChannel
    group: int = 1
    share: float = 1.0

    size = None

    @property
    def power(self) -> float:
        return self.model.activity * self.model.num_taps

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        if self.group > 1:
            sizes = (count, num_slots, self.group, self.share)
            return Channels(shared_sample(self.model, *sizes, generator))
        return Channels(self.model.sample(count, num_slots, generator=generator))


class TensorSource:
    """Responses [B channels, T slots, M antennas, N subcarriers] as a source."""

    power = 1.0

    def __init__(self, response: Tensor) -> None:
        require(
            isinstance(response, Tensor) and response.ndim == 4 and response.is_complex(),
            "channels must be a model's name, a file, or complex responses [B, T, M, N]",
        )
        require(
            response.numel() and response.isfinite().all(), "the channels are empty or hold NaN"
        )
        self.response, self.shape, self.size = (
            response.detach().cpu(),
            response.shape,
            len(response),
        )

    def draw(self, first: int, count: int, num_slots: int, generator: torch.Generator) -> Channels:
        return unit_power(self.response[(first + torch.arange(count)) % self.size, :num_slots])


def unit_power(response: Tensor, used: float = 1.0) -> Channels:
    """Scale each channel of [B, T, M, N] to mean |H|² = 1, so that SNR holds for each user.

    The mean is over the share `used` of the subcarriers; the others must hold zeros.
    """
    tiny = torch.finfo(response.dtype).tiny
    response = response / peak(response, 3).clamp(min=tiny)[:, None, None, None]
    power = energy(response, 3) / (used * response[0].numel())
    response = response / power.sqrt().clamp(min=1e-12)[:, None, None, None]
    return Channels(response.to(torch.complex64), in_frequency=True)
