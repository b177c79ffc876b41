"""The closed loop: the gNB aims its pilots, and the UE reports the signs of what it hears.

`feedback/loop/` has the algorithm. This file joins its two ends to the simulator.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchcsi.feedback.loop.report import ReportFormat, loop_report
from torchcsi.feedback.loop.station import LoopStation
from torchcsi.link.scheme import Scheme, SchemeSetup
from torchcsi.link.signals import ReceivedPilots, Sounding
from torchcsi.sensing.pilots import Pilots


class LoopScheme(Scheme):
    """Each antenna of a UE reports for itself, with an equal share of the bits."""

    needs_soundings = True
    aims_pilots = True

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self._bits_per_antenna = setup.bits // setup.ue_antennas
        ReportFormat(self._bits_per_antenna)  # refuses too few bits before any work starts

    def sound(self, sounding: Sounding) -> None:
        response = sounding.response.squeeze(1)
        self._station.sound(response, sounding.subcarriers, sounding.carrier_ratio)

    def pilots(self, generator: torch.Generator) -> Pilots:
        pilots = self._station.pilots(generator=generator)
        assert isinstance(pilots, Pilots)
        return pilots

    def report(self, received: ReceivedPilots) -> Tensor:
        return loop_report(received.values, self._bits_per_antenna).flatten(1)

    def update(self, report: Tensor, lost: Tensor) -> Tensor:
        setup = self.setup
        by_antenna = report.unflatten(1, (setup.ue_antennas, -1)).squeeze(1)
        estimate = self._station.step(by_antenna, lost)
        response = estimate.frequency_response(setup.num_subcarriers)
        by_ue = response.reshape(setup.num_ues, setup.ue_antennas, *response.shape[-2:])
        return self.directions_of(by_ue)

    @cached_property
    def _station(self) -> LoopStation:
        setup = self.setup
        return LoopStation(
            setup.array,
            setup.num_subcarriers,
            setup.num_ues,
            self._bits_per_antenna,
            user_antennas=setup.ue_antennas,
        )


class LoopWithoutUplink(LoopScheme):
    """The same loop without soundings. The gNB learns the paths from its own estimates."""

    needs_soundings = False
