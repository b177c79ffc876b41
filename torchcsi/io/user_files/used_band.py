"""Stored channels as the codecs take them: the subcarriers in use, of the users who have any."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.channels.options import BLOCK
from torchcsi.channels.source import Store


@dataclass(frozen=True, eq=False)
class UsedBand:
    """A store without its `nulls` [N], so that the subbands divide the band that is in use.

    Attributes:
        holds: "subcarriers", one value for each of the "blocks", or "directions" by subband.
        user_antennas: so many consecutive channels are a user's; with directions, its layers.
        users: those that are kept; all if None.
    """

    store: Store
    nulls: Tensor | None
    holds: str
    user_antennas: int
    users: tuple[int, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        count, slots, ports, size = self.store.shape
        count = count if self.users is None else len(self.users) * self.user_antennas
        return count, slots, ports, size if self.nulls is None else int((~self.nulls).sum())

    @property
    def spacing(self) -> int:
        """The subcarriers from one value to the next."""
        step = 1
        if self.nulls is not None and self.shape[3] > 1:
            step = int((~self.nulls).nonzero()[:, 0].diff().median())
        return step * (BLOCK if self.holds == "blocks" else 1)

    def read(self, start: int, stop: int, num_slots: int) -> Tensor:
        antennas = self.user_antennas
        if self.users is None:
            values = self.store.read(start, stop, num_slots)
        else:
            firsts = [user * antennas for user in self.users[start // antennas : stop // antennas]]
            values = torch.cat([self.store.read(x, x + antennas, num_slots) for x in firsts])
        if self.holds == "directions":
            # Falling weights make the layers, in their order, the eigenvectors of their sum.
            layer = torch.arange(start, start + len(values)) % antennas
            values = values * (0.5**layer)[:, None, None, None]
        return values if self.nulls is None else values[..., ~self.nulls]
