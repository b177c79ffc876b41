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
    """The best step Δ of a uniform quantiser for N(0, 1), and its mean squared error D.

    With levels q_i = (i + ½)Δ, and φ and Φ the normal density and distribution (Max, 1960):

        D = 1 + 2·Σ_i q_i²·[Φ((i + 1)Δ) - Φ(iΔ)] + 4·Σ_i q_i·[φ((i + 1)Δ) - φ(iΔ)]
    """
    require_range("bits", bits, 1, MAX_BITS)
    index = np.arange(2 ** (bits - 1))

    def distortion(step: float) -> float:
        edges = np.append(index * step, np.inf)
        levels = (index + 0.5) * step
        density = np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
        return 1 + 2 * float(levels**2 @ np.diff(ndtr(edges)) + 2 * levels @ np.diff(density))

    bounds = (2 / 2**bits, 12 / 2**bits)  # the cells then span from ±1 to ±6 standard deviations
    best = minimize_scalar(distortion, bounds=bounds, method="bounded", options={"xatol": 1e-8})
    return float(best.x), float(best.fun)


def quantise(values: Tensor, bits: int, ranging: int | None = None) -> Tensor:
    """Round the real and the imaginary part of `values` [..., P] to `bits` bits each.

    The range follows the rms of the first `ranging` values, or of all. The result is divided by
    1 - D, so that it is the input plus an error that is uncorrelated with a Gaussian input
    (Bussgang's theorem). That is what the estimators assume of noise.

    The gradient is that of the same model: it passes straight through.
    """
    unit_step, distortion = gaussian_step(bits)
    plain = values.detach()
    sample = plain[..., :ranging].to(torch.complex128)
    rms = torch.linalg.vector_norm(sample, dim=-1, keepdim=True) / sample.shape[-1] ** 0.5
    step = (rms.to(plain.real.dtype) * unit_step / math.sqrt(2))[..., None]

    cells_per_sign = 2 ** (bits - 1)
    cell = (torch.view_as_real(plain.resolve_conj()) / step.where(step > 0, 1)).floor()
    cell = cell.clamp(-cells_per_sign, cells_per_sign - 1)
    rounded = torch.view_as_complex((cell + 0.5) * step / (1 - distortion))
    return rounded + (values - plain)
