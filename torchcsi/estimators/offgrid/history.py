"""The last few slots of pilots, which the estimator fits together."""

from typing import NamedTuple

import torch
from torch import Tensor

# Limits on time and memory. Time grows with the cube of the pilots that are factored together.
_MOST_PILOTS = 832  # of several slots, or of one; it gives four slots at 10% overhead
_MOST_SLOTS = 24  # on very few pilots; more help only a user who stands still
_MOST_TABLE = 2**28  # pilots squared times angles, which is about 1.2 GiB


def fits_one_factor(pilots: int, angles: int) -> bool:
    """Whether factoring so many pilots is quick enough, and fits on a grid of `angles`."""
    return pilots <= _MOST_PILOTS and pilots**2 * angles <= _MOST_TABLE


class History(NamedTuple):
    """n pilots of S slots, oldest first and by subcarrier within a slot.

    Attributes:
        y: [B users, R antennas of each, n].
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
        """One slot y [B, R, P]."""
        subcarriers, order = subcarriers.long().sort(stable=True)
        live = (y != 0).flatten(1).any(1, keepdim=True)
        return cls(y[..., order], subcarriers, symbols[order], torch.zeros_like(order), live)

    @property
    def num_slots(self) -> int:
        return self.live.shape[1]

    @property
    def repeats(self) -> bool:
        """Whether there are several slots, and all have the same pilots."""
        count = self.num_slots
        first = int((self.slot == 0).sum())
        return (count > 1 and first * count == len(self.slot)) and all(
            torch.equal(x[first:], x[:-first]) for x in (self.subcarriers, self.symbols)
        )

    def users(self, rows: Tensor) -> "History":
        """The history of the given users."""
        return self._replace(y=self.y[rows], live=self.live[rows])

    def followed_by(self, new: "History", angles: int) -> "History":
        """With one more slot, and without those that no longer fit on a grid of `angles`."""
        joined = History(
            torch.cat([self.y, new.y], 2),
            torch.cat([self.subcarriers, new.subcarriers]),
            torch.cat([self.symbols, new.symbols]),
            torch.cat([self.slot, new.slot + self.num_slots]),
            torch.cat([self.live, new.live], 1),
        )
        pilots = len(new.slot)
        if joined.repeats and pilots <= 2 * _MOST_PILOTS and pilots**2 * angles <= _MOST_TABLE:
            return _last(joined, _MOST_SLOTS // 2)  # they cost little each
        sizes = torch.bincount(joined.slot).flip(0).cumsum(0)
        # A second slot is worth twice the limit: without it nothing would be carried over.
        count = max(int((sizes <= _MOST_PILOTS).sum()), 1 + int(sizes[1] <= 2 * _MOST_PILOTS))
        roomy = int((sizes.square() * angles <= _MOST_TABLE).sum())
        return _last(joined, max(1, min(count, roomy, _MOST_SLOTS)))


def _last(history: History, count: int) -> History:
    y, subcarriers, symbols, slot, live = history
    dropped = max(0, history.num_slots - count)
    kept = slot >= dropped
    return History(
        y[..., kept], subcarriers[kept], symbols[kept], slot[kept] - dropped, live[:, dropped:]
    )
