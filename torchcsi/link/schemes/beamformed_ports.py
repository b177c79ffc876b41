"""Release 17's way to use the uplink: CSI-RS beamformed for each UE, then port selection.

Each port is an eigenvector, over the antennas and the band, of the covariance that the soundings
give. The UE measures one gain per port, and reports the strongest with the port-selection codebook.
"""

import contextlib
from functools import cached_property

import torch
from torch import Tensor

from torchcsi.checks import InputError
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.loop.eigenbeams import Eigenbeams
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.link.scheme import Scheme, SchemeSetup
from torchcsi.link.signals import BeamformedCsiRs, ReceivedPorts, Sounding

_PORT_COUNTS = (32, 24, 16, 12, 8, 4)  # that the standard allows
_COMBINATIONS = (4, 3, 2, 1)  # the codebook's parameter combinations with one delay, richest first
_SUBBANDS = 3  # the fewest that the codebook takes; with one delay they all get the same precoder
_REFIT_EVERY = 16  # soundings


class BeamformedPortsScheme(Scheme):
    """The gNB forms the ports anew after soundings 1, 2, 3, 5, 9 and 17, and then every 16."""

    needs_soundings = True
    aims_pilots = True

    def __init__(self, setup: SchemeSetup) -> None:
        super().__init__(setup)
        self._encoder, self._decoder = _richest_codebook(setup)
        self._num_ports = self._encoder.array.num_ports
        self._num_soundings = 0

    @property
    def most_bits(self) -> int:
        return self._encoder.bits

    def sound(self, sounding: Sounding) -> None:
        first_antenna = sounding.response[:, 0]
        self._beams.sound(first_antenna, sounding.subcarriers, sounding.carrier_ratio)
        if self._num_soundings in (1, 2, 4, 8) or self._num_soundings % _REFIT_EVERY == 0:
            self._beams.refit(self._num_ports)
            one_port_each = torch.eye(self._num_ports).to(first_antenna)
            self._ports = self._beams.response(one_port_each.expand(self.setup.num_ues, -1, -1))
        self._num_soundings += 1

    def pilots(self, generator: torch.Generator) -> BeamformedCsiRs:
        return BeamformedCsiRs(self._ports)

    def report(self, received: ReceivedPorts) -> Tensor:
        wideband = user_layers(received.gains[..., None], subbands=1, rank=1)
        return self._encoder.encode(wideband.expand(-1, -1, _SUBBANDS, -1))

    def payload_bits(self, report: Tensor) -> Tensor:
        return self._encoder.payload_bits

    def update(self, report: Tensor, lost: Tensor) -> Tensor:
        gains = self._decoder.step(report, lost)[:, :1]
        # An older report may be of other ports, so a lost one leaves the last direction in use.
        gains = gains * ~lost[:, None, None]
        return self.directions_of(self._beams.response(gains))

    @cached_property
    def _beams(self) -> Eigenbeams:
        return Eigenbeams(self.setup.array, self.setup.num_subcarriers, self.setup.num_ues)


def _richest_codebook(setup: SchemeSetup) -> tuple[Encoder, Decoder]:
    """The most ports, and then the most coefficients, that the budget allows."""
    for ports in _PORT_COUNTS:
        if ports > 2 * setup.array.num_ports:
            continue
        for combination in _COMBINATIONS:
            arguments = (
                f"port-selection-{combination}",
                f"1x{ports // 2}x2",
                _SUBBANDS,
                setup.bits,
            )
            with contextlib.suppress(InputError):
                return Encoder(*arguments), Decoder(*arguments)
    raise InputError(f"port selection needs more than {setup.bits} bits; raise --bits")
