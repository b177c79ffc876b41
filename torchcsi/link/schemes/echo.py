"""The paper's joint scheme: the UE sends its received pilots back, and the gNB estimates."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.feedback.echo.quantiser import quantise
from torchcsi.link.cell_pilots import CellPilots, StreamingEstimator
from torchcsi.link.scheme import Scheme, SchemeSetup
from torchcsi.link.signals import ReceivedPilots
from torchcsi.sensing.pilots import Pilots


class EchoScheme(Scheme):
    """Fresh random pilots for each report, and the angle-delay estimator at the gNB.

    Its budget `setup.bits` is the number of pilots P. A report is the P values of each receive
    antenna, each rounded to `setup.echo_bits` bits for its real and its imaginary part. As in the
    paper, the quantiser's range is not counted.
    """

    sends_bits = False

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self._num_values = setup.bits
        self._slots: Iterator[Pilots] | None = None
        self._estimator = self._new_estimator()

    def pilots(self, generator: torch.Generator) -> Pilots:
        self._slots = self._slots or self._pilot_rule().slots(generator)
        self._sent = next(self._slots)[: self._num_values]
        return self._sent

    def report(self, received: ReceivedPilots) -> Tensor:
        return quantise(received.values, self.setup.echo_bits)

    def payload_bits(self, report: Tensor) -> Tensor:
        bits = 2 * self.setup.echo_bits * report[0].numel()
        return torch.full((len(report),), bits, device=report.device)

    def update(self, report: Tensor, lost: Tensor) -> Tensor:
        # A lost report is zeros, for which the estimator gives its prediction.
        return self.directions_of(self._estimator.step(report, self._sent))

    def _pilot_rule(self) -> CellPilots:
        return CellPilots(
            kind="compressive",
            count=self._num_values,
            num_ports=self.setup.array.num_ports,
            num_subcarriers=self.setup.num_subcarriers,
        )

    def _new_estimator(self) -> StreamingEstimator:
        setup = self.setup
        return StreamingEstimator(setup.array, setup.ue_antennas, setup.num_taps, learned=False)


class JointEcho(EchoScheme):
    """The echo at a codec's budget in bits, so that both have the same bit/s.

    The UE echoes as many pilots as the budget pays for, and only those are charged. Where the cell
    has compressive pilots, they are the first of those.
    """

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        bits_per_pilot = 2 * setup.echo_bits * setup.ue_antennas
        self._num_values = setup.bits // bits_per_pilot
        require(
            self._num_values >= 2,
            f"the echo needs at least {2 * bits_per_pilot} bits; raise --bits or lower --echo-bits",
        )

    def _pilot_rule(self) -> CellPilots:
        return self.setup.cell_pilots or super()._pilot_rule()
