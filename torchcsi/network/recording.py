"""The channels of a drop and the reports on them, as the slot loop reads them.

A report depends only on the channel and on the interference that the UE measures, not on whom
the cells serve. So each codec runs once over a recording of the fading. A flow starts at the
beginning of that recording, with its codec's memory empty, and repeats the second half for as
long as it lasts. Seconds of traffic then cost no more reports than the recording has.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.network.carrier import CSI_RS_PERIOD

INTERFERER_PERIOD = 20  # slots for which the channel to another cell is held


@dataclass(frozen=True)
class Fading:
    """The channels of B UEs over T slots, at one frequency in each of S subbands.

    They are scaled so that a precoder of unit norm gives the received power over thermal noise.

    Attributes:
        num_cells: C.
        cells: [B, 1 + K], each UE's own cell, then its K strongest interferers.
        serving: [S, B, T, R receive antennas, M ports].
        interfering: [S, B, K, ⌈T / INTERFERER_PERIOD⌉, R, M].
        distant: [B], the mean power per antenna from all other cells, when they all send.
    """

    num_cells: int
    cells: Tensor
    serving: Tensor
    interfering: Tensor
    distant: Tensor

    @property
    def num_slots(self) -> int:
        return self.serving.shape[2]

    def position(self, age: Tensor) -> Tensor:
        """The recorded slot [...] of flows that arrived `age` [...] slots ago."""
        start = CSI_RS_PERIOD * first_repeated(self.num_slots // CSI_RS_PERIOD)
        return torch.where(age < start, age, start + (age - start) % (self.num_slots - start))


@dataclass(frozen=True)
class HeldCsi:
    """What the gNB knows of B UEs once the report on each of N CSI-RS occasions has arrived.

    Attributes:
        directions: [S subbands, B, N, V layers, M ports], of unit norm. Beyond a UE's rank they
            are the last that it reported, which a retransmission may still need, or zero.
        ranks: [B, N]; zero until a report has said anything.
        cqi: [B, N].
    """

    directions: Tensor
    ranks: Tensor
    cqi: Tensor


def first_repeated(num_occasions: int) -> int:
    """The CSI-RS occasion at which the repeated part of a recording starts."""
    return num_occasions // 2
