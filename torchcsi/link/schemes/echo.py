"""The paper's joint scheme: the UE sends its received pilots back, and the gNB estimates."""

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.offgrid.state import AngleDelayState
from torchcsi.feedback.echo.quantiser import quantise
from torchcsi.link.scheme import Scheme, SchemeSetup
from torchcsi.link.signals import ReceivedPilots
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import Pilots, random_pilots


class EchoScheme(Scheme):
    """Fresh random pilots for each report, and the angle-delay estimator at the gNB.

    Its budget `setup.bits` is the number of pilots P. A report is the P values of each receive
    antenna, each rounded to `setup.echo_bits` bits for its real and its imaginary part. As in the
    paper, the quantiser's range is not counted.
    """

    sends_bits = False

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self._estimator = AngleDelay(array=setup.array, user_antennas=setup.ue_antennas)
        self._state: AngleDelayState | None = None

    def pilots(self, generator: torch.Generator) -> Pilots:
        setup = self.setup
        num_pilots = setup.bits
        self._sent = random_pilots(
            setup.num_subcarriers, num_pilots, setup.array.num_ports, generator=generator
        )
        return self._sent

    def report(self, received: ReceivedPilots) -> Tensor:
        return quantise(received.values, self.setup.echo_bits)

    def payload_bits(self, report: Tensor) -> Tensor:
        bits = 2 * self.setup.echo_bits * report[0].numel()
        return torch.full((len(report),), bits, device=report.device)

    def update(self, report: Tensor, lost: Tensor) -> Tensor:
        # A lost report is zeros, for which the estimator gives its prediction.
        theta = PilotOperator(self._sent, self.setup.num_taps)
        estimate, self._state = self._estimator.step(report.flatten(0, 1), theta, self._state)
        response = estimate.frequency_response(self.setup.num_subcarriers)
        return self.directions_of(response.unflatten(0, report.shape[:2]))
