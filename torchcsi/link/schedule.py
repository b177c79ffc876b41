"""The slots in which UEs report, and those in which the reports are scored."""

import math
import sys
from dataclasses import dataclass

import torch
from torch import Tensor

# A scheme without memory skips the warm-up, but for some spare reports in case later ones are lost.
_FEWEST_SPARE_REPORTS = 3
_CHANCE_OF_LOSING_ALL = 0.002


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
        phase: the first scored report is measured in slot `warm_up - phase`. Above, b has a phase
            of 0. Groups of UEs get different phases, so that every age of a report is scored alike.
        aheads: the slots that a report describes, counted from its measurement. It is (0,) for a
            UE that does not predict. The Doppler codebook has several, and calls them *intervals*.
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

    def report_slots(self, has_memory: bool, loss: float) -> range:
        """The slots whose reports can bear on a scored slot."""
        first_scored = self.warm_up - self.phase
        num_earlier_reports = first_scored // self.period
        if not has_memory:
            num_earlier_reports = min(num_earlier_reports, _spare_reports(loss))
        first = first_scored - num_earlier_reports * self.period
        return range(first, self.num_slots - self.delay, self.period)

    def in_use(self, report_slots: range) -> tuple[Tensor, Tensor]:
        """For each scored slot: which of the reports is in use, and which of its `aheads`."""
        measured = torch.arange(self.warm_up, self.num_slots - self.delay)
        since_first_report = measured - report_slots.start
        report = since_first_report // self.period
        age = since_first_report % self.period
        return report, age % len(self.aheads)


def _spare_reports(loss: float) -> int:
    """Enough that a UE hardly ever loses them all and the first scored report too."""
    if loss == 0:
        return 0
    if loss == 1:
        return sys.maxsize
    reports = math.ceil(math.log(_CHANCE_OF_LOSING_ALL) / math.log(loss))
    return max(_FEWEST_SPARE_REPORTS, reports - 1)
