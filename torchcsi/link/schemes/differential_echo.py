"""The paper's differential scheme at a codec's budget in bits.

`feedback/echo/differential.py` describes it, and runs it on all slots at once. Here it goes report
by report, so that it meets the simulator's delay and lost reports.
"""

import torch
from torch import Tensor

from torchcsi.feedback.echo.overhead import split_overhead
from torchcsi.link.scheme import SchemeSetup
from torchcsi.link.schemes.echo import JointEcho
from torchcsi.sensing.pilots import Pilots

_PERIOD = 3  # reports from one initial report to the next, as in the paper


class DifferentialEcho(JointEcho):
    """The gNB estimates the whole channel from every third report, and its change from the others.

    The first kind, an *initial* report, has about twice the pilots of a later one, and their mean
    meets the budget. A difference needs the same pilots twice, so later reports reuse the first
    pilots of the initial one.
    """

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        usable = setup.num_subcarriers if setup.cell_pilots is None else setup.cell_pilots.count
        mean_pilots = min(self._num_values, usable)
        self._num_values, self._num_later = split_overhead(mean_pilots, _PERIOD, usable, ratio=None)
        self._change_estimator = self._new_estimator()
        self._num_reports = 0

    def pilots(self, generator: torch.Generator) -> Pilots:
        if self._is_initial:
            self._initial = super().pilots(generator)
            return self._initial
        return self._initial[: self._num_later]

    def update(self, report: Tensor, lost: Tensor) -> Tensor:
        arrived = ~lost[:, None, None]
        shared = report[..., : self._num_later]
        if self._is_initial:
            self._response = self._estimator.step(report, self._initial)
            self._last_echo = shared
            self._has_initial = arrived
        else:
            # After a lost report, the difference is from the last one that arrived.
            usable = arrived & self._has_initial
            difference = (shared - self._last_echo) * usable
            change = self._change_estimator.step(difference, self._initial[: self._num_later])
            self._response = self._response + change * usable[..., None]
            self._last_echo = shared.where(usable, self._last_echo)
        self._num_reports += 1
        return self.directions_of(self._response)

    @property
    def _is_initial(self) -> bool:
        return self._num_reports % _PERIOD == 0
