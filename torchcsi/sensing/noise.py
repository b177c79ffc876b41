"""Noise on the pilots."""

import math

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require_range
from torchcsi.tensors import complex_normal


@checks_arguments
def add_noise(y: Tensor, noise_var: float, *, generator: torch.Generator) -> Tensor:
    """`y` [..., P pilots] plus CN(0, noise_var) on each entry; `noise_var` is linear."""
    require_range("noise_var", noise_var, 0)
    return y + math.sqrt(noise_var) * complex_normal(y.shape, generator, y.dtype).to(y.device)


@checks_arguments
def noise_variance(snr_db: float, num_antennas: int, channel_power: float) -> float:
    """σ² = E‖Θh‖²/(P·SNR) for pilots of unit power on each antenna.

    `channel_power` is the mean |H|² on one antenna and subcarrier: μL for the paper's channel.
    """
    require_range("the SNR in dB", snr_db, -100, 200)
    return num_antennas * channel_power * 10 ** (-snr_db / 10)
