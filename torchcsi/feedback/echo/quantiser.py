"""The b-bit quantiser of digital feedback."""

import math
from functools import cache

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.special import ndtr
from torch import Tensor

from torchcsi.checks import require_range

MAX_BITS = 12


@cache
def gaussian_step(bits: int) -> tuple[float, float]:
    """The best step of a uniform quantiser for N(0, 1), and its mean squared error."""
    require_range("bits", bits, 1, MAX_BITS)
    index = np.arange(2 ** (bits - 1))

    def distortion(step: float) -> float:
        edges, levels = np.append(index * step, np.inf), (index + 0.5) * step
        density = np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
        return 1 + 2 * float(levels**2 @ np.diff(ndtr(edges)) + 2 * levels @ np.diff(density))

    bounds = (2 / 2**bits, 12 / 2**bits)
    best = minimize_scalar(distortion, bounds=bounds, method="bounded", options={"xatol": 1e-8})
    return float(best.x), float(best.fun)


def quantise(values: Tensor, bits: int, rms: Tensor) -> Tensor:
    """Round the real and the imaginary part of `values` [..., P] to `bits` bits each.

    `rms` [..., 1] sets the range. The result is scaled so that its error is uncorrelated with
    a Gaussian input, which is what the estimators assume of noise.
    """
    unit_step, distortion = gaussian_step(bits)
    step = (rms * unit_step / math.sqrt(2))[..., None]
    half = 2 ** (bits - 1)
    cell = (torch.view_as_real(values) / step.where(step > 0, 1)).floor().clamp(-half, half - 1)
    return torch.view_as_complex((cell + 0.5) * step / (1 - distortion))
