"""The downlink and the uplink between the gNB and its UEs."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_range
from torchcsi.feedback.echo.quantiser import gaussian_step, quantise
from torchcsi.tensors import complex_normal

_DOWNLINK = 0
_UPLINK = 1


@checks_arguments
@dataclass(frozen=True, eq=False)
class Link:
    """One draw of the noise, so that every scheme run over it meets the same noise.

    Attributes:
        noise: [..., T slots, 2, most pilots], CN(0, 1): downlink, then uplink.
        noise_var: σ² of one echoed pilot; each direction adds half.
        bits: None for analog feedback. Otherwise the uplink is free of noise and carries this
            many bits for the real and for the imaginary part of each value.
    """

    noise: Tensor
    noise_var: float
    bits: int | None = None

    def __post_init__(self) -> None:
        require_range("noise_var", self.noise_var, 0)

    @classmethod
    def draw(
        cls,
        shape: tuple[int, ...],
        noise_var: float,
        *,
        generator: torch.Generator,
        bits: int | None = None,
    ) -> "Link":
        """A link for `shape` = (..., T slots, most pilots in a slot)."""
        return cls(complex_normal((*shape[:-1], 2, shape[-1]), generator), noise_var, bits)

    def to(self, device: torch.device) -> "Link":
        """The same link on `device`."""
        return replace(self, noise=self.noise.to(device))

    def down(self, sent: Tensor) -> Tensor:
        """What the UE receives of noiseless pilots [..., T, P]."""
        return self._with_noise(sent, _DOWNLINK)

    def up(self, sent: Tensor, ranging: int | None = None) -> Tensor:
        """What the gNB receives of values [..., T, P].

        A quantiser's range is set by the first `ranging` values of each slot, or by all. Its
        gradient is one, as if it only added noise.
        """
        if self.bits is None:
            return self._with_noise(sent, _UPLINK)
        return quantise(sent, self.bits, ranging)

    def echo_noise_var(self, pilot_power: float) -> float:
        """The noise variance on an echoed pilot whose mean received power is `pilot_power`.

        A quantiser with the distortion D adds D/(1 - D) of its input's power.
        """
        if self.bits is None:
            return self.noise_var
        _, distortion = gaussian_step(self.bits)
        downlink = self.noise_var / 2
        return downlink + (pilot_power + downlink) * distortion / (1 - distortion)

    def _with_noise(self, sent: Tensor, direction: int) -> Tensor:
        noise = self.noise[..., direction, : sent.shape[-1]]
        require(
            noise.shape == sent.shape,
            f"this link carries {list(self.noise[..., 0, :].shape)} values, not {list(sent.shape)}",
        )
        return sent + math.sqrt(self.noise_var / 2) * noise.to(sent.device, sent.dtype)
