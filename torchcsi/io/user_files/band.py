"""What a sample of responses shows of their subcarriers: nulls, order, gaps and rotations.

A sum of a few paths is smooth over the band, so linear prediction from the subcarriers before,

    Ĥ[k] = Σ_i w_i·H[k - i],  i = 1..6,

misses little. Where it misses far more, the file has a seam. All functions take `rows`
[n responses, N subcarriers] and `nulls` [N].
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.io.user_files.index_lists import index_ranges
from torchcsi.tensors import abs2


@dataclass(frozen=True)
class BandThresholds:
    """Set by hand on 3GPP channels and Wi-Fi captures; none is fitted.

    Attributes:
        order: of the linear prediction.
        fewest_subcarriers: below which no predictor is fitted.
        jump: a prediction error over the typical one, from which it marks a seam. A lower value
            finds seams in noisier files, and risks false alarms.
        junk: a subcarrier's power over its neighbours', which no sum of paths gives all antennas.
        noisier: a row's prediction error over that of the cleanest rows, from which it is ignored.
        widest_gap: the most tones that Wi-Fi leaves out round DC.
        wifi_channel: the tones in 20 MHz, which Wi-Fi rotates together. Wi-Fi 6 has 4 × 64.
    """

    order: int = 6
    fewest_subcarriers: int = 48
    jump: float = 15.0
    junk: float = 30.0
    noisier: float = 30.0
    widest_gap: int = 11
    wifi_channel: int = 64


THRESHOLDS = BandThresholds()
_QUARTER_TURNS = (1, 1j, -1, -1j)
_LISTED_RUNS = 16  # of nulls in a note


@dataclass(frozen=True)
class ToneRotation:
    """All subcarriers from `start` on are multiplied by `factor`, which is j, -1 or -j."""

    start: int
    factor: complex


class _BandPredictor:
    """Linear prediction along the band, fitted to each row by least squares away from mid-band.

    Attributes:
        weights: [n, order], for the subcarriers before the predicted one in ascending order.
        row_errors: [n, N - order], the squared miss of subcarriers order..N-1; NaN near nulls.
        errors: [N - order], their mean over the rows.
    """

    def __init__(self, rows: Tensor, nulls: Tensor) -> None:
        order = THRESHOLDS.order
        size = rows.shape[1]
        windows = rows.unfold(1, order + 1, 1)
        without_nulls = ~nulls.unfold(0, order + 1, 1).any(1)
        window_centres = torch.arange(size - order) + order / 2
        fitted = without_nulls & ((window_centres - size / 2).abs() > order / 2 + 1)
        past = windows[:, fitted, :-1]
        following = windows[:, fitted, -1:]
        gram = past.mH @ past + 1e-7 * size * torch.eye(order)
        weights = torch.linalg.solve(gram, past.mH @ following)
        misses = windows[..., -1] - (windows[..., :-1] @ weights)[..., 0]
        self.weights = weights[..., 0]
        self.row_errors = abs2(misses).where(without_nulls, torch.nan)
        self.errors = self.row_errors.mean(0)

    def continued(self, past: Tensor, steps: int) -> Tensor:
        """The next so many values [n, steps] after `past` [n, order]."""
        order = THRESHOLDS.order
        for _ in range(steps):
            following = (past[:, -order:] * self.weights).sum(1, keepdim=True)
            past = torch.cat([past, following], 1)
        return past[:, order:]


def unit_rows(rows: Tensor) -> Tensor:
    """In double precision, each with a peak of one, so that strong users count as weak ones do."""
    rows = rows.to(torch.complex128)
    return rows / rows.abs().amax(1, keepdim=True).clamp(min=1e-300)


def clearest_rows(rows: Tensor, nulls: Tensor) -> Tensor:
    """The unit `rows` without those of users so weak that their noise would hide a seam."""
    teeth = comb(nulls)
    if len(nulls[teeth]) < THRESHOLDS.fewest_subcarriers:
        return rows
    noise = _BandPredictor(rows[:, teeth], nulls[teeth]).row_errors.nanmedian(1).values
    usable = rows.any(1) & noise.isfinite()
    if not usable.any():
        return rows
    limit = max(THRESHOLDS.noisier * float(noise[usable].quantile(0.1)), 1e-4)
    return rows[usable & (noise <= limit)]


def comb(nulls: Tensor) -> slice:
    """The evenly spaced subcarriers outside which all are nulls."""
    used = (~nulls).nonzero()[:, 0].tolist()
    step = math.gcd(*(subcarrier - used[0] for subcarrier in used)) or 1
    return slice(used[0] % step, None, step)


def describe_nulls(nulls: Tensor) -> str:
    """A note of one line."""
    step = comb(nulls).step
    if step > 1:
        ending = {2: "nd", 3: "rd"}.get(step, "th")
        used = (~nulls).nonzero()[:, 0].tolist()
        return f"Only every {step}{ending} subcarrier is used, from {used[0]} to {used[-1]}"
    runs = index_ranges(nulls)
    more = f" and {len(runs) - _LISTED_RUNS} more runs" if len(runs) > _LISTED_RUNS else ""
    return f"Subcarriers {','.join(runs[:_LISTED_RUNS])}{more} are nulls: no pilots, not scored"


def find_nulls(rows: Tensor) -> Tensor:
    """[N]: subcarriers that are NaN or zero throughout, one constant, or far too strong."""
    empty = (~rows.isfinite() | (rows == 0)).all(0)
    rows = rows.nan_to_num(0, 0, 0)
    filler = (rows == rows[:1]).all(0) & (len(rows) > 1)
    if int(filler.sum()) < 1024:
        # Where all paths have one phase, all antennas agree; a filler also recurs elsewhere.
        recurrences = (rows[0, :, None] == rows[0, filler]).sum(1)
        filler &= recurrences > 1
    power = abs2(unit_rows(rows * ~(empty | filler))).mean(0)
    neighbours = torch.stack([power.roll(shift) for shift in (-4, -3, 3, 4)]).amax(0)
    junk = power > THRESHOLDS.junk * neighbours.maximum(power.median())
    nulls = empty | filler | junk
    if nulls.sum() < 0.75 * len(nulls):
        return nulls
    return empty & ~empty.all()


def dc_is_first(rows: Tensor, nulls: Tensor, has_gap: bool = False) -> bool:
    """Whether the band's edges lie in its middle, as they do in an FFT's order.

    With `has_gap`, tones are known to be left out round DC, which is a seam in either order.
    """
    teeth = comb(nulls)
    rows = rows[:, teeth]
    nulls = nulls[teeth]
    size = len(nulls)
    middle = size // 2
    shifted_rows = torch.fft.fftshift(rows, -1)
    shifted_nulls = torch.fft.fftshift(nulls)
    predictable = size >= THRESHOLDS.fewest_subcarriers

    if size > 8 and nulls[middle - 2 : middle + 2].all() and not nulls[-1]:
        # These are the guard bands, or else the nulls round DC.
        in_middle = int(nulls[middle - 8 : middle + 8].sum())
        if at_start := int(nulls[:8].sum()):
            return in_middle > 2 * at_start
        if in_middle > THRESHOLDS.widest_gap:
            return True
        return predictable and not _jumps_in_middle(shifted_rows, shifted_nulls)
    if not predictable or not _jumps_in_middle(rows, nulls):
        return False
    if not has_gap and not _jumps_in_middle(shifted_rows, shifted_nulls):
        return True
    # Both orders have a seam. A gap or a rotation explains that at DC, but not the band's edges.
    stored_miss = _misses_across_middle(rows, nulls).min()
    shifted_miss = _misses_across_middle(shifted_rows, shifted_nulls).min()
    return bool(THRESHOLDS.jump * shifted_miss + 1e-4 < stored_miss)


def missing_tones(rows: Tensor, nulls: Tensor) -> int | None:
    """How many tones were cut out of mid-band; None if it jumps there and no number explains it."""
    if len(nulls) < THRESHOLDS.fewest_subcarriers or not _jumps_in_middle(rows, nulls):
        return 0
    misses = _misses_across_middle(rows, nulls)[0]
    best, second = misses.topk(2, largest=False).indices.tolist()
    return best if best and misses[second] > 2 * misses[best] else None


def tone_rotation(rows: Tensor, nulls: Tensor) -> ToneRotation | None:
    """The first place from which the band is rotated by quarter turns, as Wi-Fi does."""
    size = len(nulls)
    order = THRESHOLDS.order
    if size < THRESHOLDS.fewest_subcarriers or comb(nulls).step > 1:
        return None
    predictor = _BandPredictor(rows, nulls)
    errors = predictor.errors.nan_to_num(0)
    first_spike = order + int((errors > errors.max() / 8).int().argmax())
    # A rotation may also start among nulls, where there is no error to see.
    width = THRESHOLDS.wifi_channel
    starts = [first_spike, *range(width, size, width), *range(size // 2 % width, size, width)]
    used = (~nulls).nonzero()[:, 0]
    for start in dict.fromkeys(starts):
        before = used[used < start][-order:]
        after = used[used >= start]
        if len(before) < order or before[-1] - before[0] >= order or not len(after):
            continue
        steps = int(after[0] - before[-1])
        if steps > THRESHOLDS.widest_gap + 1:
            continue
        predicted = predictor.continued(rows[:, before], steps)[:, -1]
        misses = [abs2(rows[:, after[0]] - turn * predicted).mean() for turn in _QUARTER_TURNS]
        if misses[0] > max(THRESHOLDS.jump * min(misses), abs2(predicted).mean()):
            return ToneRotation(start, _QUARTER_TURNS[misses.index(min(misses))])
    return None


def _jumps_in_middle(rows: Tensor, nulls: Tensor) -> bool:
    errors = _BandPredictor(rows, nulls).errors
    middle = rows.shape[1] // 2 - THRESHOLDS.order
    at_middle = errors[middle : middle + 2].nan_to_num(0).max()
    return bool(at_middle > THRESHOLDS.jump * errors.nanmedian() + 1e-6)


def _misses_across_middle(rows: Tensor, nulls: Tensor) -> Tensor:
    """[quarter turns, tones left out]: how far each such guess misses the middle subcarrier."""
    middle = rows.shape[1] // 2
    past = rows[:, middle - THRESHOLDS.order : middle]
    predicted = _BandPredictor(rows, nulls).continued(past, THRESHOLDS.widest_gap + 1)
    actual = rows[:, middle, None]
    return torch.stack([abs2(turn * predicted - actual).mean(0) for turn in _QUARTER_TURNS])
