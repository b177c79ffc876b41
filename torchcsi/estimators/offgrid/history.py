"""The pilots of the last few slots, and how many of them are kept.

There are three cases. The figures follow from `HistoryLimits`; 320 and 832 are lower on the
largest panels.

1. Every slot has the same pilots. The last twelve slots are fitted jointly.
2. The pilots change, and a slot has up to 320. The last 832 pilots are fitted jointly, in one
   Cholesky factorisation.
3. The pilots change, and a slot has more. The slots go through a Kalman filter, and the history
   only serves to start it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class HistoryLimits:
    """Limits on time and memory, chosen by hand.

    Attributes:
        factored_pilots: the most that are factored together; time grows with their cube.
        table_entries: the most pilots squared times angles, which is about 1.2 GiB.
        slots: the most slots that are kept if the pilots change. More would help only a UE that
            stands still.
        repeated_slots: the most slots that are kept if they all have the same pilots.
        joint_slots: the Kalman filter takes over where fewer slots than this fit in one factor.
            From there on it is the more accurate once it has settled.
        least_part: the oldest slot may be kept in part, if that part is at least this share of
            the pilots that are factored together.
    """

    factored_pilots: int = 832
    table_entries: int = 2**28
    slots: int = 24
    repeated_slots: int = 12
    joint_slots: float = 2.6
    least_part: float = 0.04


LIMITS = HistoryLimits()


def most_factored(angles: int) -> int:
    """The most pilots that are factored together on a grid of so many `angles`."""
    return min(LIMITS.factored_pilots, math.isqrt(LIMITS.table_entries // angles))


def fits_one_factor(pilots: int, angles: int) -> bool:
    return pilots <= most_factored(angles)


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

    def needs_kalman_filter(self, angles: int, joint_slots: float = LIMITS.joint_slots) -> bool:
        """Whether its slots have too many pilots to be fitted jointly on a grid of `angles`."""
        largest_slot = int(torch.bincount(self.slot).max())
        return not self.repeats and largest_slot * joint_slots > most_factored(angles)

    def followed_by(
        self, new: "History", angles: int, joint_slots: float = LIMITS.joint_slots
    ) -> "History":
        """With one more slot, less the pilots that are no longer needed on a grid of `angles`."""
        joined = History(
            y=torch.cat([self.y, new.y], 2),
            subcarriers=torch.cat([self.subcarriers, new.subcarriers]),
            symbols=torch.cat([self.symbols, new.symbols]),
            slot=torch.cat([self.slot, new.slot + self.num_slots]),
            live=torch.cat([self.live, new.live], 1),
        )
        if joined.repeats:
            return joined.last_slots(LIMITS.repeated_slots)

        # The newest slots that fill a factor, and always one beside the newest.
        room = most_factored(angles)
        newest_first = torch.bincount(joined.slot).flip(0).cumsum(0)
        num_slots = int((newest_first < room).sum()) + 1
        joined = joined.last_slots(min(max(2, num_slots), LIMITS.slots))
        if joined.repeats or joined.needs_kalman_filter(angles, joint_slots):
            return joined
        return joined.newest_pilots(room)

    def newest_pilots(self, count: int) -> "History":
        """With the oldest slot thinned evenly over the band, so that `count` pilots are left.

        To drop that slot whole would make one more pilot per slot cost up to a slot's worth.
        """
        excess = self.num_pilots - count
        if excess <= 0:
            return self
        in_oldest = int((self.slot == 0).sum())
        part = in_oldest - excess
        if part < LIMITS.least_part * count:
            return self.last_slots(self.num_slots - 1)
        device = self.slot.device
        of_oldest = torch.arange(part, device=device) * in_oldest // part
        of_others = torch.arange(in_oldest, self.num_pilots, device=device)
        return self._with_pilots(torch.cat([of_oldest, of_others]), slice(0, self.num_slots))

    def last_slots(self, count: int) -> "History":
        """The newest `count` slots, or all if there are fewer."""
        first = max(0, self.num_slots - count)
        return self._with_pilots(self.slot >= first, slice(first, self.num_slots))

    def slot_alone(self, index: int) -> "History":
        return self._with_pilots(self.slot == index, slice(index, index + 1))

    def _with_pilots(self, pilots: Tensor, slots: slice) -> "History":
        """Only the `pilots`, a mask or indices, which lie in the `slots`."""
        return History(
            y=self.y[..., pilots],
            subcarriers=self.subcarriers[pilots],
            symbols=self.symbols[pilots],
            slot=self.slot[pilots] - slots.start,
            live=self.live[:, slots],
        )
