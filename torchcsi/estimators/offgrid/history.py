"""The pilots of the last few slots, which the estimator fits together: a sliding window in time."""

from typing import NamedTuple

import torch
from torch import Tensor

# Limits on time and memory. Time grows with the cube of the pilots that are factored together.
_MOST_PILOTS = 832  # of several slots, or of one; it gives four slots at 10% overhead
_MOST_SLOTS = 24  # on very few pilots; more help only a UE that stands still
_MOST_TABLE = 2**28  # pilots squared times angles, which is about 1.2 GiB


def fits_one_factor(pilots: int, angles: int) -> bool:
    """Whether factoring so many pilots is quick enough, and fits on a grid of `angles`."""
    return pilots <= _MOST_PILOTS and pilots**2 * angles <= _MOST_TABLE


class History(NamedTuple):
    """n pilots of S slots, oldest first and by subcarrier within a slot.

    Attributes:
        y: [B UEs, R antennas of each, n].
        subcarriers: [n].
        symbols: [n, M].
        slot: [n], from 0 to S - 1.
        live: [B, S], false where a slot was lost or no longer applies.
    """

    y: Tensor
    subcarriers: Tensor
    symbols: Tensor
    slot: Tensor
    live: Tensor

    @classmethod
    def of(cls, y: Tensor, subcarriers: Tensor, symbols: Tensor) -> "History":
        """One slot y [B, R, P]. It is lost for a UE whose pilots are all zero."""
        subcarriers, order = subcarriers.long().sort(stable=True)
        live = (y != 0).flatten(1).any(1, keepdim=True)
        return cls(y[..., order], subcarriers, symbols[order], torch.zeros_like(order), live)

    @property
    def num_slots(self) -> int:
        return self.live.shape[1]

    @property
    def num_pilots(self) -> int:
        """n, of all the slots."""
        return len(self.slot)

    @property
    def is_newest(self) -> Tensor:
        """[n]: the pilots of the newest slot."""
        return self.slot == self.num_slots - 1

    @property
    def repeats(self) -> bool:
        """Whether there are several slots, and all have the same pilots."""
        per_slot = int((self.slot == 0).sum())
        return (
            self.num_slots > 1
            and per_slot * self.num_slots == self.num_pilots
            and torch.equal(self.subcarriers[per_slot:], self.subcarriers[:-per_slot])
            and torch.equal(self.symbols[per_slot:], self.symbols[:-per_slot])
        )

    def users(self, rows: Tensor) -> "History":
        """The history of the given UEs."""
        return self._replace(y=self.y[rows], live=self.live[rows])

    def followed_by(self, new: "History", angles: int) -> "History":
        """With one more slot, and without those that no longer fit on a grid of `angles`."""
        joined = History(
            y=torch.cat([self.y, new.y], 2),
            subcarriers=torch.cat([self.subcarriers, new.subcarriers]),
            symbols=torch.cat([self.symbols, new.symbols]),
            slot=torch.cat([self.slot, new.slot + self.num_slots]),
            live=torch.cat([self.live, new.live], 1),
        )
        pilots = new.num_pilots
        if joined.repeats and pilots <= 2 * _MOST_PILOTS and pilots**2 * angles <= _MOST_TABLE:
            return joined.last_slots(_MOST_SLOTS // 2)  # they cost little each
        sizes = torch.bincount(joined.slot).flip(0).cumsum(0)
        # A second slot is worth twice the limit: without it nothing would be carried over.
        count = max(int((sizes <= _MOST_PILOTS).sum()), 1 + int(sizes[1] <= 2 * _MOST_PILOTS))
        roomy = int((sizes.square() * angles <= _MOST_TABLE).sum())
        return joined.last_slots(max(1, min(count, roomy, _MOST_SLOTS)))

    def last_slots(self, count: int) -> "History":
        """The newest `count` slots, or all if there are fewer."""
        dropped = max(0, self.num_slots - count)
        kept = self.slot >= dropped
        return History(
            y=self.y[..., kept],
            subcarriers=self.subcarriers[kept],
            symbols=self.symbols[kept],
            slot=self.slot[kept] - dropped,
            live=self.live[:, dropped:],
        )
