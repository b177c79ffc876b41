"""The interface of a feedback scheme."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.feedback.building import Rank
from torchcsi.feedback.csi import Csi
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.subbands import Subbands, count_subbands
from torchcsi.link.cell_pilots import CellPilots
from torchcsi.link.signals import CsiRs, Sent, Sounding


@dataclass(frozen=True, kw_only=True)
class SchemeSetup:
    """What both ends agree on before the first slot, as RRC configures it in 5G.

    Attributes:
        array: the gNB's panel, with M ports.
        num_subcarriers: N.
        subbands: how the band is cut into the S parts that each get a precoder.
        num_ues: B. They share the pilots that a scheme sends.
        ue_antennas: R.
        bits: the most that a report's PMI may take. For `EchoScheme` it counts pilots.
        codec: for `CodecScheme`, what `Encoder` takes.
        weights: a file of trained weights for it, in place of the shipped ones.
        rank: the ranks that a UE may report; None for one layer with no RI and CQI.
        subband_cqi: whether each subband has a CQI too.
        window: for port selection with two delays, the standard's N: the delays to choose from.
        intervals: how many slots a report describes.
        num_taps: for the echo, the taps in which its estimator first looks for the channel.
        echo_bits: for the echo, its bits per real value.
        cell_pilots: the pilots that the cell sends in place of CSI-RS, if any.
    """

    array: AntennaArray
    num_subcarriers: int
    subbands: Subbands
    num_ues: int
    ue_antennas: int
    bits: int
    codec: Any = None
    weights: Path | None = None
    rank: Rank = None
    subband_cqi: bool = False
    window: int = 2
    intervals: int = 1
    num_taps: int = 64
    echo_bits: int = 3
    cell_pilots: CellPilots | None = None

    @property
    def num_subbands(self) -> int:
        """S."""
        return count_subbands(self.subbands)


class Scheme(ABC):
    """A way for the gNB to learn the downlink. Subclass it, and pass the class to `compare_codecs`.

    The gNB and the UEs each get their own instance, so only pilots and reports pass between them.
    For each report the simulator calls, in this order:

        at the gNB   sound(sounding)        only if the scheme sets `needs_soundings`
        at the gNB   pilots(generator)      CSI-RS, unless you return your own `Pilots`
        at the UEs   report(received)
        at the UEs   lost(mask)
        at the gNB   update(report, lost)

    The simulator adds noise and timing errors, delays and loses reports, and counts the cost.
    The axes below are B UEs, R receive antennas, M ports, N subcarriers, S subbands, V layers.

    Args:
        setup: has `array`, `num_subcarriers`, `num_subbands`, `num_ues`, `ue_antennas` and `bits`,
            the most that a report may take.

    Attributes:
        needs_soundings: whether the UEs send SRS on the uplink for it.
        aims_pilots: whether its pilots serve only these B UEs, so that a cell needs a set for each
            such group.
        reports_cqi: whether `update` gives an RI and a CQI when a rank is asked for.
        sends_bits: whether a report is zeros and ones, which the simulator then counts and checks.
    """

    needs_soundings: ClassVar[bool] = False
    aims_pilots: ClassVar[bool] = False
    reports_cqi: ClassVar[bool] = False
    sends_bits: ClassVar[bool] = True

    def __init__(self, setup: SchemeSetup) -> None:
        self.setup = setup

    @property
    def has_memory(self) -> bool:
        """Whether a report's meaning depends on earlier ones. If not, the warm-up is skipped."""
        return True

    @property
    def most_bits(self) -> int:
        """The longest report allowed: the budget, and any RI and CQI beside it."""
        return self.setup.bits

    @property
    def notes(self) -> list[str]:
        """What a reader of the results should know, such as a departure from the standard."""
        return []

    def sound(self, sounding: Sounding) -> None:
        """At the gNB: take in the SRS, `sounding.response` [B, 1, M, tones]."""
        raise NotImplementedError(f"{type(self).__name__} needs soundings, so it must define sound")

    def pilots(self, generator: torch.Generator) -> Sent:
        """At the gNB: what to send for this report. Draw anything random from `generator`."""
        return CsiRs()

    @abstractmethod
    def report(self, received: Any) -> Tensor:
        """At the UEs: what they received, to zeros and ones [B, bits].

        Of CSI-RS they have `received.response` [B, R, M, N] and its eigenvectors `received.layers`
        [B, 1, V, S, M]. Of the scheme's own pilots they have `received.values` [B, R, P pilots].
        """

    def payload_bits(self, report: Tensor) -> Tensor:
        """At the UEs: the length [B] of the `report` just made, without any padding."""
        return torch.full((len(report),), report.shape[1], device=report.device)

    def lost(self, lost: Tensor) -> None:  # noqa: B027  (most schemes need not know)
        """At the UEs: learn whose report did not arrive, [B], before the next one."""

    @abstractmethod
    def update(self, report: Tensor, lost: Tensor) -> Tensor | Csi:
        """At the gNB: take in the reports, and return directions [B, S, M] or [B, V, S, M].

        `report` is [B, bits] in uint8, with zeros for the UEs marked in `lost` [B]. Return a
        direction of zeros for a UE to keep its last one.
        """

    def directions_of(self, response: Tensor) -> Tensor:
        """The best direction [B, S, M] of each subband, for a channel estimate [B, R, M, N]."""
        return user_layers(response, self.setup.subbands, 1)[:, 0]
