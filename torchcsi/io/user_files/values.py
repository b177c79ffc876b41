"""Tests on a sample of stored values that show how they were written.

Their thresholds were set by hand on 3GPP channels, CsiNet's format and the paper's channel.
"""

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.tensors import abs2

_OFFSET_POWER = 25.0  # the constant's power over that of a typical deviation from it
_WEAKEST_ROWS = 5.0  # rows within this factor of the weakest one's amplitude count as weakest


def constant_offset(rows: Tensor, of_taps: bool) -> complex:
    """What was added to both parts of `rows` [n, ·], such as CsiNet's 0.5; else zero."""
    rows = rows[:, rows.any(0)]  # nulls may have been left at zero
    if not rows.numel():
        return 0
    centre = _median(rows)
    level = (centre.real + centre.imag) / 2
    spread = _typical_deviation(rows, centre)
    amplitudes = abs2(rows - centre).mean(1).sqrt()
    if of_taps:
        # Most taps are zero, so they all lie at the offset.
        has_offset = abs(centre) ** 2 > _OFFSET_POWER * spread**2
    else:
        # A response's phase goes all the way round, so without an offset some part is negative.
        varies = amplitudes.max() > 0.01 * level
        has_offset = bool(varies and torch.view_as_real(rows).min() >= 0 and len(rows) > 1)
    if not has_offset or abs(centre.real - centre.imag) >= 0.05 * abs(centre) + 0.2 * spread:
        return 0

    # The weakest users need the offset most exactly, and they also show it most exactly.
    weakest = rows[amplitudes <= _WEAKEST_ROWS * amplitudes.min()]
    for _ in range(2):
        centre = _median(weakest)
        amplitudes = abs2(rows - centre).mean(1).sqrt()
        weakest = rows[amplitudes <= _WEAKEST_ROWS * amplitudes.min()]
    level = (centre.real + centre.imag) / 2
    doubt = 0.5 * _typical_deviation(weakest, centre) + 1e-6 * abs(level)
    rounded = float(f"{level:.1g}")
    return (rounded if abs(rounded - level) < doubt else level) * (1 + 1j)


def _median(values: Tensor) -> complex:
    return complex(values.real.median(), values.imag.median())


def _typical_deviation(values: Tensor, centre: complex) -> float:
    return float(abs2(values - centre).median()) ** 0.5


def is_interleaved(rows: Tensor) -> bool:
    """Whether real rows [n, 2N] are smooth only as I, Q, I, Q, ..."""
    if rows.shape[1] % 2 or rows.shape[1] <= 8:
        return False
    power = rows.square().sum().clamp(min=1e-300)
    at_lag_1 = (rows[:, 1:] * rows[:, :-1]).sum() / power
    at_lag_2 = (rows[:, 2:] * rows[:, :-2]).sum() / power
    return bool(at_lag_2 > 0.6 and at_lag_1.abs() < 0.2)


def wraps_round(taps: Tensor) -> bool:
    """Whether taps [n, L] are a whole inverse DFT, with the early delays at their end."""
    size = taps.shape[1]
    if size < 16:
        return False
    power = abs2(taps).mean(0)
    quiet = power[size // 2 : 3 * size // 4].mean()
    return bool(power[-1] > 8 * quiet > 0)


def is_centred(taps: Tensor) -> bool:
    """Whether taps [n, L] are a whole inverse DFT with delay 0 in the middle."""
    size = taps.shape[1]
    if size < 32:
        return False
    power = abs2(taps).mean(0)
    round_the_middle = power[3 * size // 8 : 3 * size // 4].sum()
    first_path = power[size // 2 - 1 : size // 2 + size // 16].max()
    return bool(round_the_middle > 0.9 * power.sum() and first_path > 0.1 * power.max())


def baseband_evidence(taps: Tensor) -> float:
    """Above 1 if the FFT of taps [n, M, L] has DC first, and below -1 if the lowest frequency.

    At baseband a path between two taps gives both the same sign, and leaks into the others with
    alternating signs; otherwise it is the reverse. Paths that lie on the taps show neither.
    """
    if taps.shape[2] < 3:
        return 0.0
    earlier = taps[..., :-1]
    later = taps[..., 1:]
    strengths = later.norm(dim=1) * earlier.norm(dim=1)
    cosines = (torch.linalg.vecdot(earlier, later, dim=1).real / strengths).nan_to_num(0)
    by_chance = 0.1 + (2 / taps[..., 0].numel()) ** 0.5
    strongest = strengths.argmax(1, keepdim=True)
    at_peaks = float(cosines.gather(1, strongest).mean()) / by_chance
    weak = strengths <= strengths.median(1, keepdim=True).values
    in_tails = -float(cosines[weak].mean()) / max(by_chance, 0.5)
    peaks_disagree = at_peaks * in_tails <= -2 * abs(in_tails)
    return in_tails if abs(in_tails) > 1 and not peaks_disagree else at_peaks


def shows_plane_waves(taps: Tensor) -> bool:
    """Whether taps [n, M, L] are a physical array's, unlike the paper's independent ones."""
    beam_power = abs2(torch.fft.fft(taps.mT))
    return bool(directionality(beam_power).mean() > 1)


def have_unit_norm(vectors: Tensor) -> bool:
    """Whether [n, M, S] has unit norm over the ports, as eigenvectors do. Some may be zero."""
    norms = vectors.norm(dim=1)
    norms = norms[norms > 0]
    return vectors.shape[1] > 1 and len(norms) > 0 and bool(((norms - 1).abs() < 1e-3).all())
