"""The closed loop: the gNB aims its pilots, and the UE reports the signs of what it hears.

`feedback/loop/` has the algorithm. This file joins its two ends to the simulator.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchcsi.feedback.loop.combiner import AntennaCombiner
from torchcsi.feedback.loop.receiver import loop_report
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.station import LoopStation
from torchcsi.link.scheme import Scheme, SchemeSetup
from torchcsi.link.signals import ReceivedPilots, Sounding
from torchcsi.sensing.pilots import Pilots


class LoopScheme(Scheme):
    """The closed loop, with a prior from the uplink.

    A UE removes its timing error and combines its antennas. It sounds from the first of them.
    """

    needs_soundings = True
    aims_pilots = True

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        ReportFormat(setup.bits)  # refuses too few bits before any work starts
        self._combiner = AntennaCombiner()

    def sound(self, sounding: Sounding) -> None:
        self._station.sound(sounding.response[:, 0], sounding.subcarriers, sounding.carrier_ratio)

    def pilots(self, generator: torch.Generator) -> Pilots:
        pilots = self._station.pilots(generator=generator)
        assert isinstance(pilots, Pilots)
        return pilots

    def report(self, received: ReceivedPilots) -> Tensor:
        return loop_report(
            self._combiner(received.values),
            self.setup.bits,
            subcarriers=received.pilots.subcarriers,
            num_subcarriers=self.setup.num_subcarriers,
        )

    def update(self, report: Tensor, lost: Tensor) -> Tensor:
        estimate = self._station.step(report, lost)
        response = estimate.frequency_response(self.setup.num_subcarriers)
        return self.directions_of(response[:, None])

    @cached_property
    def _station(self) -> LoopStation:
        setup = self.setup
        return LoopStation(setup.array, setup.num_subcarriers, setup.num_ues, setup.bits)


class LoopWithoutUplink(LoopScheme):
    """The same loop without soundings. The gNB learns the paths from its own estimates."""

    needs_soundings = False
