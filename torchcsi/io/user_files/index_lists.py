"""Lists of subcarriers as text, such as "0:5,127" or "-58:-2:2"."""

import re

import torch
from torch import Tensor

from torchcsi.checks import MAX_SUBCARRIERS, InputError, require

_RANGE = "(?P<first>-?[0-9]{1,6})(:(?P<last>-?[0-9]{1,6})(:(?P<step>[1-9][0-9]{0,5}))?)?"


def parse_indices(text: str, flag: str) -> list[int]:
    """The numbers in `text`. A range is first:last or first:last:step, and includes both ends."""
    indices: list[int] = []
    for part in text.replace(",", " ").split():
        match = re.fullmatch(_RANGE, part)
        if match is None:
            raise InputError(f"{flag} takes numbers and ranges such as 0:5,127, not {part!r}")
        first = int(match["first"])
        last = int(match["last"] or first)
        indices += range(first, last + 1, int(match["step"] or 1))
        require(len(indices) <= MAX_SUBCARRIERS, f"{flag} names too many subcarriers")
    return indices


def index_ranges(mask: Tensor) -> list[str]:
    """The runs in which `mask` [N] is true, each as `parse_indices` reads it."""
    padded = torch.nn.functional.pad(mask.int(), (1, 1))
    edges = padded.diff().nonzero().view(-1, 2).tolist()
    return [f"{start}:{stop - 1}" if stop > start + 1 else str(start) for start, stop in edges]
