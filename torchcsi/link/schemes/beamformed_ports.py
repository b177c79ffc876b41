"""Release 17's way to use the uplink: CSI-RS that is beamformed for each UE.

Each port is an eigenvector, over the antennas and the band, of the covariance that the soundings
give. The UE finds its timing, measures one gain per port, and reports those gains with a codec.
"""

import contextlib
from typing import ClassVar

import torch
from torch import Tensor

from torchcsi.channels.multipath import delay_ramp
from torchcsi.checks import InputError
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.loop.eigenbeams import Eigenbeams
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.link.scheme import Scheme, SchemeSetup
from torchcsi.link.signals import BeamformedCsiRs, ReceivedPorts, Sounding
from torchcsi.tensors import abs2

_PORT_COUNTS = (32, 24, 16, 12, 8, 4)  # that the standard allows
_COMBINATIONS = (4, 3, 2, 1)  # the codebook's parameter combinations with one delay, richest first
_SUBBANDS = 3  # the fewest that the codebook takes; with one delay they all get the same precoder
_REFIT_EVERY = 16  # soundings
_TIMING_RANGE = 4  # samples to either side, in which the UE searches for the ports' timing
_TIMING_STEPS = 64  # per sample


class BeamformedPortsScheme(Scheme):
    """Beamformed CSI-RS, whose gains the UE reports with Release 17's port-selection codebook.

    The gNB forms the ports anew after soundings 1, 2, 3, 5, 9 and 17, and then every 16.
    """

    needs_soundings = True
    aims_pilots = True
    _keeps_ports: ClassVar[bool] = False

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        arguments = self._codec_arguments()
        self._encoder = Encoder(*arguments)
        self._decoder = Decoder(*arguments)
        self._num_ports = self._encoder.array.num_ports
        self._num_soundings = 0

    @property
    def most_bits(self) -> int:
        return self._encoder.bits

    def sound(self, sounding: Sounding) -> None:
        first_antenna = sounding.response[:, 0]
        if self._num_soundings == 0:
            setup = self.setup
            device = first_antenna.device
            self._beams = Eigenbeams(setup.array, setup.num_subcarriers, setup.num_ues, device)
        self._beams.sound(first_antenna, sounding.subcarriers, sounding.carrier_ratio)
        if self._num_soundings in (1, 2, 4, 8) or self._num_soundings % _REFIT_EVERY == 0:
            self._beams.refit(self._num_ports, self._keeps_ports)
            one_port_each = torch.eye(self._num_ports).to(first_antenna)
            ports = self._beams.response(one_port_each.expand(self.setup.num_ues, -1, -1))
            self._ports = ports.to(first_antenna)
        self._num_soundings += 1

    def pilots(self, generator: torch.Generator) -> BeamformedCsiRs:
        return BeamformedCsiRs(self._ports)

    def report(self, received: ReceivedPorts) -> Tensor:
        gains = _at_best_timing(received.gains)
        wideband = user_layers(gains[..., None], subbands=1, rank=1)
        return self._encoder.encode(wideband.expand(-1, -1, _SUBBANDS, -1))

    def payload_bits(self, report: Tensor) -> Tensor:
        return self._encoder.payload_bits

    def lost(self, lost: Tensor) -> None:
        self._encoder.lost(lost)

    def update(self, report: Tensor, lost: Tensor) -> Tensor:
        gains = self._decoder.step(report, lost)[:, :1]
        # An older report may be of other ports, so a lost one leaves the last direction in use.
        gains = gains * ~lost[:, None, None]
        return self.directions_of(self._beams.response(gains))

    @property
    def _port_counts(self) -> list[int]:
        return [ports for ports in _PORT_COUNTS if ports <= 2 * self.setup.array.num_ports]

    def _codec_arguments(self) -> tuple[str, str, int, int]:
        """For `Encoder`: the most ports, and then the most coefficients, that the budget allows."""
        bits = self.setup.bits
        for ports in self._port_counts:
            for combination in _COMBINATIONS:
                arguments = (f"port-selection-{combination}", f"1x{ports // 2}x2", _SUBBANDS, bits)
                with contextlib.suppress(InputError):
                    Encoder(*arguments)
                    return arguments
        raise InputError(f"port selection needs more than {bits} bits; raise --bits")


class BeamformedPredictiveScheme(BeamformedPortsScheme):
    """With the predictive codec on the ports' gains. This is a near rival of the closed loop."""

    _keeps_ports = True
    _codec: ClassVar[str] = "predictive"

    def _codec_arguments(self) -> tuple[str, str, int, int]:
        if not self._port_counts:
            raise InputError("beamformed ports need an array of two ports or more")
        return (self._codec, f"1x{self._port_counts[0] // 2}x2", _SUBBANDS, self.setup.bits)


class BeamformedPursuitScheme(BeamformedPredictiveScheme):
    """With the pursuit codec in its place."""

    _codec = "pursuit"


def _at_best_timing(gains: Tensor) -> Tensor:
    """`gains` [B, R antennas, K ports, PRBs] summed over the PRBs, at the UE's best timing.

    That timing is the delay which gives the sums [B, R, K] the most power.
    """
    prbs = gains.shape[-1]
    steps = _TIMING_STEPS * min(_TIMING_RANGE, prbs // 2)
    delays = torch.arange(-steps, steps + 1, device=gains.device) / _TIMING_STEPS
    ramps = delay_ramp(delays, torch.arange(prbs, device=gains.device), prbs, gains.dtype)
    sums = gains @ ramps.mH
    best = abs2(sums).sum((1, 2)).argmax(1)
    return sums.take_along_dim(best[:, None, None, None], 3)[..., 0]
