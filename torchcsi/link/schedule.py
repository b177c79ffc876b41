"""The slots in which UEs report, and those in which the reports are scored."""

from dataclasses import dataclass

import torch
from torch import Tensor

# A scheme without memory starts this many reports before the first scored one, if reports get lost.
_SPARE_REPORTS = 3


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """A report is measured every `period` slots, and is in use from `delay` slots later.

    With a period of 3, a delay of 1 and a warm-up of 4:

        slot        0  1  2  3  4  5  6  7  8  9
        measured       a        b        c
        in use            a  a  a  b  b  b  c  c
        scored                     b  b  b  c  c

    Attributes:
        num_slots: T.
        warm_up: the first scored slot is `warm_up + delay`.
        phase: how many slots before the end of the warm-up a report is measured; under `period`.
            Groups of UEs get different phases, so that every age of a report is scored alike.
        aheads: the slots after its measurement that a report describes. It is (0,) for a UE that
            does not predict, and has several entries for the Doppler codebook.
    """

    num_slots: int
    warm_up: int
    period: int = 1
    delay: int = 0
    phase: int = 0
    aheads: tuple[int, ...] = (0,)

    @property
    def predicts(self) -> bool:
        """Whether the UE predicts, for which it must measure CSI-RS in every slot."""
        return self.aheads != (0,)

    @property
    def scored_slots(self) -> slice:
        return slice(self.warm_up + self.delay, self.num_slots)

    def report_slots(self, has_memory: bool, loses_reports: bool) -> range:
        """The slots whose reports can bear on a scored slot."""
        first_scored = self.warm_up - self.phase
        earlier = first_scored // self.period
        if not has_memory:
            earlier = min(earlier, _SPARE_REPORTS if loses_reports else 0)
        first = first_scored - earlier * self.period
        return range(first, self.num_slots - self.delay, self.period)

    def in_use(self, report_slots: range) -> tuple[Tensor, Tensor]:
        """For each scored slot: the number of the report in use, and of its interval."""
        measured = torch.arange(self.warm_up, self.num_slots - self.delay)
        since_first_report = measured - report_slots.start
        report = since_first_report // self.period
        age = since_first_report % self.period
        return report, age % len(self.aheads)
