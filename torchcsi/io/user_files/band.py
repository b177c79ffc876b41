"""What a sample of responses [n, N] shows of their subcarriers: nulls, order and gaps."""

import math
import re

import torch
from torch import Tensor

from torchcsi.checks import MAX_SUBCARRIERS, require
from torchcsi.tensors import abs2

_ORDER = 6  # of the linear prediction along the band that finds a jump
# A subcarrier's prediction error over the typical one, from which it is a jump. Lower finds seams
# in noisier files, and risks false alarms.
_JUMP = 15.0
_WIDEST_GAP = 11  # tones that Wi-Fi leaves out round DC at most
_MOST_LISTED = 16  # runs of nulls in a note
_JUNK = 30.0  # power over the neighbours', which no sum of paths gives all antennas at once


def parse_indices(text: str, flag: str) -> list[int]:
    """The numbers in "0:5,127,-58:-2:2"; a range includes both ends."""
    found: list[int] = []
    for part in text.replace(",", " ").split():
        require(
            re.fullmatch("-?[0-9]{1,6}(:-?[0-9]{1,6}(:[1-9][0-9]{0,5})?)?", part),
            f"{flag} takes numbers and ranges such as 0:5,127, not {part!r}",
        )
        first, last, step = [*map(int, part.split(":")), 1, 1][:3]
        found += range(first, (last if ":" in part else first) + 1, step)
        require(len(found) <= MAX_SUBCARRIERS, f"{flag} names too many subcarriers")
    return found


def index_text(mask: Tensor) -> str:
    """The places where `mask` [N] is true, as `parse_indices` reads them."""
    edges = mask.int().diff(prepend=mask[:1] * 0, append=mask[:1] * 0).nonzero().view(-1, 2)
    return ",".join(f"{a}:{b - 1}" if b > a + 1 else str(a) for a, b in edges.tolist())


def comb(nulls: Tensor) -> slice:
    """The evenly spaced subcarriers outside which all are `nulls` [N]."""
    used = (~nulls).nonzero()[:, 0].tolist()
    step = math.gcd(*(x - used[0] for x in used)) or 1
    return slice(used[0] % step, None, step)


def describe_nulls(nulls: Tensor) -> str:
    """A note of one line."""
    teeth = comb(nulls)
    if teeth.step > 1:
        ending = {2: "nd", 3: "rd"}.get(teeth.step, "th")
        first, *_, last = (~nulls).nonzero()[:, 0].tolist()
        return f"Only every {teeth.step}{ending} subcarrier is used, from {first} to {last}"
    ranges = index_text(nulls).split(",")
    more = f" and {len(ranges) - _MOST_LISTED} more runs" if len(ranges) > _MOST_LISTED else ""
    return f"Subcarriers {','.join(ranges[:_MOST_LISTED])}{more} are nulls: no pilots, not scored"


def find_nulls(rows: Tensor) -> Tensor:
    """[N]: subcarriers that are NaN or zero throughout, one constant, or far too strong."""
    missing = (~rows.isfinite() | (rows == 0)).all(0)
    rows = rows.nan_to_num(0, 0, 0)
    constant = (rows == rows[:1]).all(0) & (len(rows) > 1)
    # A response may be equal on all antennas where every path has the same phase, but not often.
    filler = constant & (
        (rows[0, :, None] == rows[0, constant]).sum(1) > 1
        if int(constant.sum()) < 1024
        else constant
    )
    power = abs2(unit_rows(rows * ~(missing | filler))).mean(0)
    around = torch.stack([power.roll(x) for x in (-4, -3, 3, 4)]).amax(0)
    nulls = missing | filler | (power > _JUNK * around.maximum(power.median()))
    return nulls if nulls.sum() < 0.75 * len(nulls) else missing & ~missing.all()


def unit_rows(rows: Tensor) -> Tensor:
    """In double precision, each with a peak of one."""
    rows = rows.to(torch.complex128)
    return rows / rows.abs().amax(1, keepdim=True).clamp(min=1e-300)


def _predictor(rows: Tensor, nulls: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's weights [n, order], fitted away from mid-band, and the errors [N - order]."""
    windows, size = rows.unfold(1, _ORDER + 1, 1), rows.shape[1]
    valid = ~nulls.unfold(0, _ORDER + 1, 1).any(1)
    away = valid & ((torch.arange(len(valid)) + _ORDER / 2 - size / 2).abs() > _ORDER / 2 + 1)
    past, following = windows[:, away, :-1], windows[:, away, -1:]
    gram = past.mH @ past + 1e-7 * size * torch.eye(_ORDER)
    weights = torch.linalg.solve(gram, past.mH @ following)
    errors = abs2(windows[..., -1] - (windows[..., :-1] @ weights)[..., 0]).mean(0)
    return weights[..., 0], errors.where(valid, torch.nan)


def _jumps(rows: Tensor, nulls: Tensor) -> bool:
    errors, middle = _predictor(rows, nulls)[1], rows.shape[1] // 2 - _ORDER
    return bool(errors[middle : middle + 2].nan_to_num(0).max() > _JUMP * errors.nanmedian() + 1e-6)


def dc_is_first(rows: Tensor, nulls: Tensor) -> bool:
    """Whether the guard bands lie in mid-band, or it jumps there and not round the ends."""
    rows, nulls = rows[:, comb(nulls)], nulls[comb(nulls)]
    size, shifted = len(nulls), [torch.fft.fftshift(x, -1) for x in (rows, nulls)]
    if nulls[size // 2 - 2 : size // 2 + 2].all() and size > 8 and not nulls[-1]:
        middle, at_dc = int(nulls[size // 2 - 8 : size // 2 + 8].sum()), int(nulls[:8].sum())
        if at_dc:
            return middle > 2 * at_dc
        return middle > _WIDEST_GAP or size >= 8 * _ORDER and not _jumps(*shifted)
    return size >= 8 * _ORDER and _jumps(rows, nulls) and not _jumps(*shifted)


def tone_rotation(rows: Tensor, nulls: Tensor) -> tuple[int, complex] | None:
    """A subcarrier from which on all are turned by j, -1 or -j, as Wi-Fi does; and that factor."""
    size = len(nulls)
    if size < 8 * _ORDER or comb(nulls).step > 1:
        return None
    weights, errors = _predictor(rows, nulls)
    # Wi-Fi turns whole channels of 20 MHz, which have 64 tones, or 256 since Wi-Fi 6.
    spike = _ORDER + int((errors.nan_to_num(0) > errors.nan_to_num(0).max() / 8).int().argmax())
    for start in dict.fromkeys([spike, *range(64, size, 64)]):
        used = (~nulls).nonzero()[:, 0]
        before, after = used[used < start][-_ORDER:], used[used >= start][:1]
        if len(before) < _ORDER or not len(after) or before[-1] - before[0] >= _ORDER:
            continue
        if after[0] - before[-1] > _WIDEST_GAP + 1:
            continue
        guess = _continued(rows[:, before], weights, int(after[0] - before[-1]))[:, -1]
        misses = [abs2(rows[:, after[0]] - 1j**turn * guess).mean() for turn in range(4)]
        if _JUMP * min(misses) < misses[0] > abs2(guess).mean():
            return start, 1j ** misses.index(min(misses))
    return None


def _continued(past: Tensor, weights: Tensor, steps: int) -> Tensor:
    """The next so many values [n, steps] after `past` [n, order]."""
    for _ in range(steps):
        past = torch.cat([past, (past[:, -_ORDER:] * weights).sum(1, keepdim=True)], 1)
    return past[:, _ORDER:]


def missing_tones(rows: Tensor, nulls: Tensor) -> int | None:
    """How many tones were cut out of mid-band; None if it jumps there and no number explains it."""
    size = len(nulls)
    if size < 8 * _ORDER or not _jumps(rows, nulls):
        return 0
    past, weights = rows[:, size // 2 - _ORDER : size // 2], _predictor(rows, nulls)[0]
    misses = abs2(_continued(past, weights, _WIDEST_GAP + 1) - rows[:, size // 2, None]).mean(0)
    best, second = misses.topk(2, largest=False).indices.tolist()
    return best if best and misses[second] > 2 * misses[best] else None
