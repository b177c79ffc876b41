"""Fewer pilots in place of CSI-RS: P per slot, which serve every UE of the cell.

CSI-RS gives each port its own resource elements, so its cost grows with the panel. A channel has
far fewer paths than that, and a UE that has learned where they lie can follow them from P pilots.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.options import BLOCK
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.estimators.offgrid.filter import GridFilter
from torchcsi.estimators.offgrid.state import AngleDelayState
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import Pilots, random_pilots
from torchcsi.tensors import uniform

# This starts the Kalman filter at about 200 pilots per slot, and not at 320. In between, it takes
# a sixth of the joint fit's time or less, and costs up to 0.004 of SGCS. With fewer it costs more.
# Both limits are a little lower on the largest panels.
_JOINT_SLOTS = 4.1


@dataclass(frozen=True, kw_only=True, eq=False)
class CellPilots:
    """A rule for each slot's pilots. They follow from a seed, so the UEs know them.

    Every pilot has the power of all M ports, as a resource element of CSI-RS has.

    Attributes:
        kind: "compressive" pilots send all ports at once with random phases, as in the paper.
            "thinned" ones are a random part of CSI-RS: one port on one PRB each.
        count: P.
        values_per_prb: how many of the N subcarriers make a PRB.
        design: `count` compressive pilots to use in place of random ones.
    """

    kind: Literal["compressive", "thinned"]
    count: int
    num_ports: int
    num_subcarriers: int
    values_per_prb: int = BLOCK
    design: Pilots | None = None

    def slots(self, generator: torch.Generator) -> Iterator[Pilots]:
        """Each slot's pilots in turn. They change, so that every slot measures something new."""
        while True:
            if self.design is not None:
                yield _shifted(self.design, generator)
            elif self.kind == "compressive":
                yield self._compressive(generator)
            else:
                yield self._thinned(generator)

    def _compressive(self, generator: torch.Generator) -> Pilots:
        """On random subcarriers, in as many OFDM symbols as P needs."""
        size = self.num_subcarriers
        parts = [
            random_pilots(size, min(size, self.count - start), self.num_ports, generator=generator)
            for start in range(0, self.count, size)
        ]
        subcarriers = torch.cat([part.subcarriers for part in parts])
        return Pilots(subcarriers, torch.cat([part.symbols for part in parts]), size)

    def _thinned(self, generator: torch.Generator) -> Pilots:
        """The ports take turns in a random order, and each visits the PRBs in a random order."""
        num_prbs = self.num_subcarriers // self.values_per_prb
        port_order = uniform((self.num_ports,), generator).argsort()
        prb_order = uniform((self.num_ports, num_prbs), generator).argsort(1)
        numbers = torch.arange(self.count)
        ports = port_order[numbers % self.num_ports]
        prbs = prb_order[ports, numbers // self.num_ports]
        subcarriers = prbs * self.values_per_prb + ports % self.values_per_prb
        one_port = torch.nn.functional.one_hot(ports, self.num_ports).to(torch.complex64)
        return Pilots(subcarriers, self.num_ports**0.5 * one_port, self.num_subcarriers)


def _shifted(design: Pilots, generator: torch.Generator) -> Pilots:
    """The design at unit power per port, moved round the band by a random number of subcarriers."""
    size = design.num_subcarriers
    shift = int(torch.randint(size, (), generator=generator))
    symbols = design.symbols / design.symbols.abs().square().mean().sqrt()
    return Pilots((design.subcarriers + shift) % size, symbols.to(torch.complex64), size)


class StreamingEstimator:
    """The angle-delay estimator, learned or plain, with the state that it keeps between slots.

    It is told neither the noise nor the UEs' speed.
    """

    def __init__(
        self, array: AntennaArray, ue_antennas: int, num_taps: int, learned: bool = True
    ) -> None:
        self._network = LearnedEstimator().rounds if learned else None
        self._estimator = GridFilter(
            network=self._network,
            array=array,
            noise_var=None,
            user_antennas=ue_antennas,
            joint_slots=_JOINT_SLOTS,
        )
        self._num_taps = num_taps
        self.state: AngleDelayState | None = None

    def step(self, received: Tensor, pilots: Pilots) -> Tensor:
        """What B UEs `received` [B, R antennas, P] of these `pilots`, to channels [B, R, M, N]."""
        if self._network is not None:
            self._network.to(received.device)
        theta = PilotOperator(pilots, self._num_taps)
        estimate, self.state = self._estimator.step(received.flatten(0, 1), theta, self.state)
        return estimate.frequency_response(pilots.num_subcarriers).unflatten(0, received.shape[:2])
