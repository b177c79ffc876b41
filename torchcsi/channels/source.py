"""What sweeps and training draw their channels from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchcsi.channels.markov import MarkovChannel, shared_sample
from torchcsi.channels.multipath import response_to_taps, taps_to_response
from torchcsi.tensors import energy, peak


@dataclass(frozen=True, eq=False, kw_only=True)
class UeStates:
    """What a 3GPP cell or network drew for each UE. Every tensor is [UE].

    Attributes:
        speed: in m/s.
        indoor: whether the UE is in a building.
        line_of_sight: whether a direct ray reaches it. None does through a building's wall.
        path_gain_db: the mean of |H|² per port and receive antenna, with the antennas' gains.
        sinr_db: the wideband SINR at one antenna, if all cells send without a precoder. It is
            None for a single cell.
    """

    speed: Tensor
    indoor: Tensor
    line_of_sight: Tensor
    path_gain_db: Tensor
    sinr_db: Tensor | None = None

    def to(self, device: torch.device) -> "UeStates":
        """The same on `device`."""
        return UeStates(**{name: x.to(device) for name, x in vars(self).items() if x is not None})

    @classmethod
    def concatenate(cls, parts: Sequence["UeStates"]) -> "UeStates":
        """The UEs of all `parts`."""
        names = [name for name, values in vars(parts[0]).items() if values is not None]
        return cls(**{name: torch.cat([getattr(part, name) for part in parts]) for name in names})


@dataclass(frozen=True)
class Channels:
    """Channels as taps [..., M ports, L] or, with `in_frequency`, a response [..., M, N].

    A source draws them with the leading axes [user, slot, receive antenna].

    Attributes:
        uplink: a response of the same shape, at another carrier.
        sinr_db: [user], if the users come from a network and so have their own.
        later: the same users' response one report delay after each slot, at the same scale.
        ues: the users' states, if they come from a 3GPP cell or network.
    """

    values: Tensor
    in_frequency: bool = False
    uplink: Tensor | None = None
    sinr_db: Tensor | None = None
    later: Tensor | None = None
    ues: UeStates | None = None

    def response(self, num_subcarriers: int) -> Tensor:
        """[..., M antennas, N subcarriers]."""
        return self.values if self.in_frequency else taps_to_response(self.values, num_subcarriers)

    def taps(self, num_taps: int) -> Tensor:
        """[..., M antennas, L taps]."""
        return response_to_taps(self.values, num_taps) if self.in_frequency else self.values

    def to(self, device: torch.device) -> "Channels":
        """The same channels on `device`."""
        moved = {name: x.to(device) for name, x in vars(self).items() if hasattr(x, "to")}
        return replace(self, **moved)

    def by_antenna(self) -> "Channels":
        """[B, T, R, M, ·] as [B·R, T, M, ·], as the estimators and the schemes take them.

        Only the `values` are kept, without the uplink and the users' states.
        """
        return Channels(self.values.transpose(1, 2).flatten(0, 1), self.in_frequency)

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

        Channels that are held as taps are the paper's, whose active taps have unit variance.

        A response has no true support. It gets its K strongest taps, with the K that minimises the
        expected error of a least-squares fit of their M·K unknowns to P pilots:

            error = missed + (noise_var + missed)·M·K / (P - M·K),

        where `missed` is the energy outside those taps.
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
        """`tap_power` of the change into each slot of [..., T, M, ·]: births and deaths.

        The first slot has none before it, and is compared with the last.
        """
        if self.in_frequency:
            change = Channels(self.values - self.values.roll(1, -3), in_frequency=True)
            return change.tap_power(num_taps, noise_var, num_pilots)
        power = self.tap_power(num_taps, noise_var, num_pilots)
        return (power - power.roll(1, -2)).abs()


def by_user(values: Tensor, user_antennas: int) -> Tensor:
    """[B·R, T, M, ·] with a user's antennas in consecutive rows, as [B, T, R, M, ·]."""
    return values.unflatten(0, (-1, user_antennas)).transpose(1, 2)


class ChannelSource(Protocol):
    """A supply of users whose mean |H|² on one antenna, port and subcarrier is `power`."""

    @property
    def power(self) -> float: ...

    @property
    def user_antennas(self) -> int: ...

    @property
    def size(self) -> int | None:
        """How many users there are before they repeat; None for a model."""

    def draw(
        self,
        first: int,
        count: int,
        num_slots: int,
        generator: torch.Generator,
        device: torch.device | None = None,
    ) -> Channels:
        """Users `first` to `first + count - 1`, [count, num_slots, R, M, L or N].

        They are on `device`, or on the CPU. The device does not change them.
        """


@dataclass(frozen=True)
class MarkovSource:
    """The paper's channel.

    Attributes:
        group: the number of consecutive users whose antennas have active taps in common.
        share: of the taps, which are common to a group. By default a group is one user, and all
            its antennas have the same active taps.
    """

    model: MarkovChannel
    user_antennas: int = 1
    group: int = 1
    share: float = 1.0

    size = None

    @property
    def power(self) -> float:
        return self.model.activity * self.model.num_taps

    def draw(
        self,
        first: int,
        count: int,
        num_slots: int,
        generator: torch.Generator,
        device: torch.device | None = None,
    ) -> Channels:
        # The model draws one channel for each antenna of each user.
        channels = count * self.user_antennas
        per_group = self.group * self.user_antennas
        if per_group > 1:
            taps = shared_sample(self.model, channels, num_slots, per_group, self.share, generator)
        else:
            taps = self.model.sample(channels, num_slots, generator=generator)
        return Channels(by_user(taps, self.user_antennas).to(device or "cpu"))


class Store(Protocol):
    """Responses [channels, slots, M, N] to be read in pieces, a user's antennas consecutive."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def read(self, start: int, stop: int, num_slots: int) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class TensorStore:
    """A store in memory."""

    response: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.response.shape)

    def read(self, start: int, stop: int, num_slots: int) -> Tensor:
        return self.response[start:stop, :num_slots]


@dataclass(frozen=True)
class StoredSource:
    """`size` users of a store from number `start` on, wrapping round, each at unit mean power.

    Attributes:
        used: the share of the subcarriers that carry anything.
        uplink: the same users' responses on the uplink.
    """

    store: Store
    user_antennas: int
    start: int
    size: int
    used: float = 1.0
    uplink: Store | None = None

    power = 1.0

    def draw(
        self,
        first: int,
        count: int,
        num_slots: int,
        generator: torch.Generator,
        device: torch.device | None = None,
    ) -> Channels:
        downlink = self._read(self.store, first, count, num_slots, device)
        if self.uplink is None:
            return downlink
        uplink = self._read(self.uplink, first, count, num_slots, device)
        return replace(downlink, uplink=uplink.values)

    def _read(
        self, store: Store, first: int, count: int, num_slots: int, device: torch.device | None
    ) -> Channels:
        """The users of one link. They are read in several parts if they wrap round."""
        antennas = self.user_antennas
        parts = []
        while count > 0:
            start = self.start + first % self.size
            stop = min(start + count, self.start + self.size)
            parts.append(store.read(start * antennas, stop * antennas, num_slots))
            first += stop - start
            count -= stop - start
        response = by_user(torch.cat(parts), antennas).to(device or "cpu")
        return unit_power(response, self.used)


def unit_power(response: Tensor, used: float = 1.0) -> Channels:
    """Scale each user of [B, ..., M, N] to mean |H|² = 1, so that the SNR holds for each.

    The mean is over the share `used` of the subcarriers; the others must hold zeros.
    """
    flat = response.flatten(1)
    flat = flat / peak(flat)[:, None].clamp(min=torch.finfo(flat.dtype).tiny)
    power = energy(flat)[:, None] / (used * flat.shape[1])
    flat = flat / power.sqrt().clamp(min=1e-12)
    return Channels(flat.view(response.shape).to(torch.complex64), in_frequency=True)
