"""Draws only the users whom a path reaches. A ray tracer's grid has many that none does."""

from dataclasses import dataclass

import torch

from torchcsi.channels.source import Channels, StoredSource, unit_power


@dataclass(frozen=True)
class ReachedUsers(StoredSource):
    """A source of users with one antenna, whose `start` and `size` count only these `channels`."""

    channels: tuple[int, ...] = ()

    def draw(
        self,
        first: int,
        count: int,
        num_slots: int,
        generator: torch.Generator,
        device: torch.device | None = None,
    ) -> Channels:
        users = range(first, first + count)
        channels = [self.channels[self.start + user % self.size] for user in users]
        response = torch.cat([self.store.read(x, x + 1, num_slots) for x in channels])
        return unit_power(response[:, :, None].to(device or "cpu"), self.used)
