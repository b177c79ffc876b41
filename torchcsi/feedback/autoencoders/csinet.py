"""A convolutional autoencoder in the manner of CsiNet.

C.-K. Wen, W.-T. Shih and S. Jin, "Deep Learning for Massive MIMO CSI Feedback", IEEE Wireless
Communications Letters, 2018. The channel is an image over delays and beams. The UE has one
convolution and a dense layer; the gNB has a dense layer and two RefineNet units.

The paper codes a channel, sends its latent values unquantised, and ends with a sigmoid. This one
codes eigenvectors, counts its bits, and needs no sigmoid, because SGCS ignores the scale.
"""

import torch
from torch import Tensor, nn

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.feedback.autoencoders.autoencoder import (
    Autoencoder,
    count_values,
    from_beams,
    to_beams,
)

_SLOPE = 0.3  # of the leaky ReLU, as in the authors' model


class CsiNet(Autoencoder):
    """The baseline `csinet`, for one panel, one number of subbands and `bits` per layer."""

    def __init__(self, array: AntennaArray, subbands: int, bits: int) -> None:
        array = as_array(array)
        image_size = 2 * subbands * array.num_ports
        ue_network = nn.Sequential(
            _ToImage(array),
            _convolution(2, 2),
            nn.LeakyReLU(_SLOPE),
            nn.Flatten(),
            nn.Linear(image_size, count_values(bits)),
        )
        gnb_network = nn.Sequential(
            nn.Linear(count_values(bits), image_size),
            nn.Unflatten(1, (2, subbands, array.num_ports)),
            _RefineNet(),
            _RefineNet(),
            nn.Conv2d(2, 2, 3, padding=1),
            _FromImage(array),
        )
        super().__init__(array, subbands, bits, ue_network, gnb_network)


def _convolution(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs))


class _RefineNet(nn.Module):
    """Three convolutions with 8, 16 and 2 maps, and a shortcut round them."""

    def __init__(self) -> None:
        super().__init__()
        self.correction = nn.Sequential(
            _convolution(2, 8),
            nn.LeakyReLU(_SLOPE),
            _convolution(8, 16),
            nn.LeakyReLU(_SLOPE),
            _convolution(16, 2),
        )

    def forward(self, image: Tensor) -> Tensor:
        return nn.functional.leaky_relu(image + self.correction(image), _SLOPE)


class _ToImage(nn.Module):
    """[B, subbands, ports, 2] to [B, 2, delays, beams], with delay zero in the middle."""

    def __init__(self, array: AntennaArray) -> None:
        super().__init__()
        self.array = array

    def forward(self, parts: Tensor) -> Tensor:
        beams = to_beams(torch.view_as_complex(parts), self.array)
        by_delay = torch.fft.ifft(beams, dim=1, norm="ortho").roll(beams.shape[1] // 2, 1)
        return torch.view_as_real(by_delay).movedim(-1, 1)


class _FromImage(_ToImage):
    """The inverse of `_ToImage`."""

    def forward(self, parts: Tensor) -> Tensor:
        by_delay = torch.complex(parts[:, 0], parts[:, 1]).roll(-(parts.shape[2] // 2), 1)
        beams = torch.fft.fft(by_delay, dim=1, norm="ortho")
        return torch.view_as_real(from_beams(beams, self.array))
