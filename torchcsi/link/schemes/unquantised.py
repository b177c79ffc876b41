"""The bound on every codec: the UE's eigenvectors reach the gNB as they are.

They are still estimated from noisy CSI-RS, and they still arrive late or get lost.
"""

import torch
from torch import Tensor

from torchcsi.feedback.building import allowed_ranks
from torchcsi.feedback.csi import Csi, unquantised_csi
from torchcsi.link.scheme import Scheme
from torchcsi.link.signals import Measurement


class UnquantisedScheme(Scheme):
    """A report is a row of complex numbers: the CQI, then the layers, with zeros beyond the RI."""

    reports_cqi = True
    sends_bits = False

    @property
    def has_memory(self) -> bool:
        return False

    def report(self, received: Measurement) -> Tensor:
        setup = self.setup
        ranks = allowed_ranks(setup.rank, setup.array.num_ports)
        response = None if setup.rank is None else received.response
        csi = unquantised_csi(
            received.layers, response, setup.subbands, ranks, snr_db=received.snr_db
        )
        return torch.cat([csi.cqi[:, None].to(csi.layers.dtype), csi.layers.flatten(1)], 1)

    def payload_bits(self, report: Tensor) -> Tensor:
        """Zeros, which tables show as no count."""
        return torch.zeros(len(report), device=report.device)

    def update(self, report: Tensor, lost: Tensor) -> Csi:
        setup = self.setup
        cqi = report[:, 0].real.long()
        shape = (setup.intervals, -1, setup.num_subbands, setup.array.num_ports)
        layers = report[:, 1:].unflatten(1, shape)
        rank = layers[:, 0].flatten(2).any(2).sum(1)
        return Csi(layers, rank, cqi, cqi.new_zeros(len(cqi), 0))
