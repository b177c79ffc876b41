"""Stored channels as the codecs take them: the subcarriers in use, of the users who have any."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.channels.options import BLOCK
from torchcsi.channels.source import Store, TensorStore, by_user, unit_power
from torchcsi.io.user_files.channel_file import ChannelFile


@dataclass(frozen=True, eq=False)
class UsedBand:
    """A store without its `nulls` [N], so that the subbands divide the band that is in use.

    Attributes:
        holds: "subcarriers", one value per PRB ("blocks"), or "directions" per subband.
        user_antennas: so many consecutive channels are a user's; with directions, its layers.
        users: the numbers of those that are kept; all if None.
    """

    store: Store
    nulls: Tensor | None
    holds: str
    user_antennas: int
    users: tuple[int, ...] | None = None

    @property
    def num_users(self) -> int:
        if self.users is None:
            return self.store.shape[0] // self.user_antennas
        return len(self.users)

    @property
    def shape(self) -> tuple[int, ...]:
        """(channels, slots, ports, values in use), as a store has it."""
        _, num_slots, num_ports, size = self.store.shape
        used = size if self.nulls is None else int((~self.nulls).sum())
        return self.num_users * self.user_antennas, num_slots, num_ports, used

    @property
    def spacing(self) -> int:
        """The subcarriers from one value to the next."""
        step = 1
        if self.nulls is not None and self.shape[3] > 1:
            step = int((~self.nulls).nonzero()[:, 0].diff().median())
        return step * (BLOCK if self.holds == "blocks" else 1)

    def read_users(self, start: int, stop: int, num_slots: int) -> Tensor:
        """Users `start` to `stop`: [user, slot, receive antenna or layer, port, value]."""
        antennas = self.user_antennas
        return by_user(self.read(start * antennas, stop * antennas, num_slots), antennas)

    def read(self, start: int, stop: int, num_slots: int) -> Tensor:
        """Channels `start` to `stop`, of whole users: [channel, slot, port, value]."""
        antennas = self.user_antennas
        if self.users is None:
            values = self.store.read(start, stop, num_slots)
        else:
            firsts = [user * antennas for user in self.users[start // antennas : stop // antennas]]
            values = torch.cat([self.store.read(x, x + antennas, num_slots) for x in firsts])
        if self.holds == "directions" and antennas > 1:
            # Falling weights make the layers, in their order, the eigenvectors of their sum.
            layer = torch.arange(start, start + len(values)) % antennas
            values = unit_power(values).values * (0.5**layer)[:, None, None, None]
        return values if self.nulls is None else values[..., ~self.nulls]


def nulls_of(store: Store) -> Tensor | None:
    """[N], true where a file or a tensor has no signal; None if that is nowhere known."""
    if isinstance(store, TensorStore) and store.response.any():
        return ~store.response.flatten(0, 2).any(0)
    return store.nulls if isinstance(store, ChannelFile) else None
