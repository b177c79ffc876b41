"""What a sample of stored values shows of how they were written."""

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.tensors import abs2

_OFFSET = 25.0  # the constant's power over that of a typical deviation from it


def constant_offset(values: Tensor, of_taps: bool) -> complex:
    """What was added to both parts of `values` [n, ·], such as CsiNet's 0.5; else zero."""
    centre = complex(values.real.median(), values.imag.median())
    level, spread = (centre.real + centre.imag) / 2, float(abs2(values - centre).median()) ** 0.5
    if of_taps:  # most of which are zero
        plain, doubt = abs(centre) ** 2 > _OFFSET * spread**2, 0.01 * abs(level)
    else:  # whose phases go all the way round
        parts = torch.view_as_real(values)
        plain = spread > 0.01 * level and parts.min() >= 0 and len(values) > 1
        doubt = 0.01 * level + 0.2 * spread
    if not plain or abs(centre.real - centre.imag) >= 0.05 * abs(centre) + 0.2 * spread:
        return 0
    rounded = float(f"{level:.1g}")
    return (rounded if abs(rounded - level) < doubt else level) * (1 + 1j)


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


def is_centred(taps: Tensor) -> bool:
    """Whether taps [n, L] are a whole inverse DFT with delay 0 in the middle."""
    power, size = abs2(taps).mean(0), taps.shape[1]
    near = power[3 * size // 8 : 3 * size // 4].sum()
    return size >= 32 and bool(
        near > 0.9 * power.sum()
        and power[size // 2 - 1 : size // 2 + size // 16].max() > 0.1 * power.max()
    )


def baseband_evidence(taps: Tensor) -> float:
    """Above 1 if the FFT of taps [n, M, L] has DC first, and below -1 if the lowest frequency.

    At baseband a path between two taps gives both the same sign, and leaks into the others with
    alternating signs; otherwise it is the reverse. Paths that lie on the taps show neither.
    """
    later, earlier = taps[..., 1:], taps[..., :-1]
    sizes = later.norm(dim=1) * earlier.norm(dim=1)
    if sizes.shape[1] < 2:
        return 0.0
    cosines = (torch.linalg.vecdot(earlier, later, dim=1).real / sizes).nan_to_num(0)
    by_chance = 0.1 + (2 / taps[..., 0].numel()) ** 0.5
    at_peaks = float(cosines.gather(1, sizes.argmax(1, keepdim=True)).mean()) / by_chance
    weak = sizes <= sizes.median(1, keepdim=True).values
    in_tails = -float(cosines[weak].mean()) / max(by_chance, 0.5)
    return in_tails if abs(in_tails) > 1 and at_peaks * in_tails > -2 * abs(in_tails) else at_peaks


def shows_plane_waves(taps: Tensor) -> bool:
    """Whether taps [n, M, L] are a physical array's, unlike the paper's independent ones."""
    return bool(directionality(abs2(torch.fft.fft(taps.mT))).mean() > 1)


def have_unit_norm(vectors: Tensor) -> bool:
    """Whether [n, M, S] has unit norm over the ports, as eigenvectors do."""
    return vectors.shape[1] > 1 and bool(((vectors.norm(dim=1) - 1).abs() < 1e-3).all())
