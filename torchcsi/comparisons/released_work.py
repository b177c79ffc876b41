"""What it takes to resume the sweeps that older releases left unfinished (formats 1 and 2)."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchcsi.comparisons.plan import Plan


def has_the_same_channels(plan: "Plan", point: int, format_version: int) -> bool:
    """Whether a block that was saved in that format met the channels that it would meet today."""
    scenario = plan.scenario
    if format_version >= 3:
        return True
    if scenario.user_antennas > 1 and (scenario.store or plan.command == "feedback"):
        return False  # each antenna was scaled, or reported, as a user of its own
    if scenario.notes and (format_version == 1 or plan.command == "feedback"):
        return False  # the file was read otherwise
    source = scenario.at_speed(plan.points[point].speed).source
    drives = getattr(source, "all_outdoors", False)
    return not (drives and getattr(source, "model", "") in ("uma", "umi"))  # some were indoors


def with_draws_of_format_1(plan: "Plan", trials: int) -> "Plan":
    """Format 1 had blocks of up to 24 trials, no strata, and one scored slot beside a pursuit."""
    scenario = plan.scenario
    entries_per_trial = plan.num_slots * scenario.num_antennas * scenario.num_subcarriers
    most_trials = min(24, trials + plan.users - 1, 2**25 // entries_per_trial)
    block_trials = plan.users * max(1, most_trials // plan.users)
    blocks = type(plan.blocks)(
        trials=block_trials, first=-(-trials // block_trials), anchors=_anchors_in_turn
    )

    sampling = replace(plan.sampling, trials=trials)
    estimators = {method.name.partition("@")[0] for method in plan.methods}
    if estimators & {"cosamp", "omp", "j-omp"} and sampling.score_slots == "auto":
        sampling = replace(sampling, score_slots="one")
    return replace(plan, blocks=blocks, sampling=sampling)


def _anchors_in_turn(groups: Tensor, block: int, slots: int, generator: torch.Generator) -> Tensor:
    num_groups = int(groups[-1]) + 1
    return (block * num_groups + groups) % slots
