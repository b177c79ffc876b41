"""What a sample of stored values shows of how they were written."""

import torch
from torch import Tensor

from torchcsi.tensors import abs2

_OFFSET = 25.0  # the constant's power over that of a typical deviation from it


def constant_offset(taps: Tensor) -> complex:
    """What was added to both parts of sparse `taps`, such as CsiNet's 0.5; else zero."""
    centre = complex(taps.real.median(), taps.imag.median())
    alike = abs(centre.real - centre.imag) < 0.05 * abs(centre)
    if not alike or abs(centre) ** 2 <= _OFFSET * abs2(taps - centre).median():
        return 0
    level = (centre.real + centre.imag) / 2
    rounded = float(f"{level:.1g}")
    return (rounded if abs(rounded - level) < 0.01 * abs(level) else level) * (1 + 1j)


def is_interleaved(rows: Tensor) -> bool:
    """Whether real rows [n, 2N] are smooth only as I, Q, I, Q, ..."""

    def likeness(lag: int) -> float:
        return float((rows[:, lag:] * rows[:, :-lag]).sum() / rows.square().sum().clamp(min=1e-300))

    return (
        rows.shape[1] % 2 == 0
        and rows.shape[1] > 8
        and likeness(2) > 0.6
        and abs(likeness(1)) < 0.2
    )


def wraps_round(taps: Tensor) -> bool:
    """Whether taps [n, L] are a whole inverse DFT, with the early delays at their end."""
    power, size = abs2(taps).mean(0), taps.shape[1]
    quiet = power[size // 2 : 3 * size // 4].mean() if size >= 16 else torch.inf
    return bool(power[-1] > 8 * quiet > 0)
