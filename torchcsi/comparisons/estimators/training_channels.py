"""The channels from which `lmmse` and `gmm` learn, which must not be those that are scored."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchcsi.channels.options import BandOptions
from torchcsi.channels.scenario import Scenario
from torchcsi.checks import require
from torchcsi.estimators.registry import TRAINING_CHANNELS
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.scenarios import open_other_channels
from torchcsi.tensors import energy, seeded

_COMPARED_CHANNELS = 256  # of the scored ones
_COMPARED_VALUES = 509  # of each channel; a prime, so that the step does not follow its axes


def training_channels(
    scenario: Scenario, path: Path | None, layout: FileOptions, band: BandOptions, seed: int
) -> Callable[[], Tensor] | None:
    """A function that gives responses [channels, M, N]; None for a file without a second one."""
    is_stored = scenario.store is not None
    if path is None:
        return None if is_stored else partial(_drawn_apart, scenario, seed)
    file = open_other_channels(
        path, layout, replace(band, num_subcarriers=scenario.num_subcarriers)
    )
    if is_stored and file.shape[2] == scenario.num_antennas:
        count = min(scenario.source.size or 0, _COMPARED_CHANNELS)
        scored = scenario.draw_antennas(0, count, 1, seeded(0)).values[:, 0]
        require(
            not _share_a_channel(scored, file.sample(TRAINING_CHANNELS)),
            f"{path} holds channels that are also scored; --train-channels must be other ones",
        )
    return partial(file.sample, TRAINING_CHANNELS)


def _drawn_apart(scenario: Scenario, seed: int) -> Tensor:
    return scenario.training_responses(TRAINING_CHANNELS, seeded(seed))


def _share_a_channel(first: Tensor, second: Tensor) -> bool:
    """Whether one response [channels, M, N] of the first is a multiple of one of the second."""
    step = max(1, first[0].numel() // _COMPARED_VALUES)
    first = first.flatten(1)[:, ::step].to(torch.complex128)
    second = second.flatten(1)[:, ::step].to(torch.complex128)
    squared_cosine = (first @ second.mH).abs().square() / (energy(first)[:, None] * energy(second))
    return bool((squared_cosine > 1 - 1e-9).any())
