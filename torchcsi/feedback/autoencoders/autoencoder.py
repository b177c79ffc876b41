"""A codec from two networks and a quantiser between them."""

import torch
from torch import Tensor, nn

from torchcsi.arguments import checks_arguments
from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require
from torchcsi.feedback.codec import Codec
from torchcsi.feedback.quantisers import ScalarQuantiser
from torchcsi.feedback.state import State

BITS_PER_VALUE = 2


def count_values(bits: int) -> int:
    """How many latent values a payload of `bits` carries."""
    require(bits >= BITS_PER_VALUE, f"an autoencoder needs at least {BITS_PER_VALUE} bits")
    return bits // BITS_PER_VALUE


@checks_arguments
class Autoencoder(Codec, nn.Module):
    """The UE's network makes latent values, each is sent in two bits, and the gNB's decodes them.

    Directions pass as real tensors [B, S subbands, M ports, 2], with the real and the imaginary
    part last, at unit mean power. Each subband's phase is free, so it is fixed first.

    Args:
        array: the gNB's panel, such as "2x8x2".
        subbands: S.
        bits: of a payload, per layer.
        ue_network: from [B, S, M, 2] to [B, bits // 2].
        gnb_network: from [B, bits // 2] to S·M·2 values for each UE, in that order.
    """

    def __init__(
        self,
        array: AntennaArray | str,
        subbands: int,
        bits: int,
        ue_network: nn.Module,
        gnb_network: nn.Module,
    ) -> None:
        num_values = count_values(bits)
        super().__init__(as_array(array), subbands, BITS_PER_VALUE * num_values)
        self.ue_network = ue_network
        # Latent values of unit variance use all the quantiser's levels from the first step on.
        self.normalise = nn.BatchNorm1d(num_values, affine=False)
        self.quantiser = ScalarQuantiser(BITS_PER_VALUE)
        self.gnb_network = gnb_network

    def forward(self, direction: Tensor, state: State = ()) -> tuple[Tensor, State]:
        """Directions [B, S, M] to those that the gNB would decode, with a gradient; and `state`."""
        return self._directions(self.quantiser(self._latent(direction))), state

    def encode(self, direction: Tensor, state: State) -> tuple[Tensor, State]:
        return self.quantiser.encode(self._latent(direction)), state

    def decode(self, bits: Tensor, state: State) -> tuple[Tensor, State]:
        return self._directions(self.quantiser.decode(bits)), state

    def _latent(self, direction: Tensor) -> Tensor:
        aligned = _with_fixed_phases(direction, self.array) * self.array.num_ports**0.5
        parts = torch.view_as_real(aligned).to(self.quantiser.levels.dtype)
        return self.normalise(self.ue_network(parts))

    def _directions(self, latent: Tensor) -> Tensor:
        parts = self.gnb_network(latent).reshape(len(latent), self.subbands, -1, 2)
        return torch.view_as_complex(parts.contiguous())


def to_beams(direction: Tensor, array: AntennaArray) -> Tensor:
    """Ports [..., M] to the panel's DFT beams [..., M]. The transform is unitary."""
    panel = direction.unflatten(-1, (array.polarisations, array.columns, array.rows))
    return torch.fft.fft2(panel, norm="ortho").flatten(-3)


def from_beams(beams: Tensor, array: AntennaArray) -> Tensor:
    """The inverse of `to_beams`."""
    panel = beams.unflatten(-1, (array.polarisations, array.columns, array.rows))
    return torch.fft.ifft2(panel, norm="ortho").flatten(-3)


def _with_fixed_phases(direction: Tensor, array: AntennaArray) -> Tensor:
    """[B, S, M], turned so that the band's strongest beam is real and positive in every subband."""
    beams = to_beams(direction.detach(), array)
    strongest = beams.abs().square().sum(1).argmax(1)
    reference = beams.take_along_dim(strongest[:, None, None], 2)
    return direction * torch.polar(torch.ones_like(reference.real), -reference.angle())
