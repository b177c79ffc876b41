"""The finished blocks of an unfinished sweep, a file each, in this format or an older one."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchcsi.comparisons.runner.plan import Blocks, Plan
from torchcsi.io.formats.records import Record, read_json, require_same, write_json
from torchcsi.metrics.summary import Samples

Finished = dict[tuple[int, int], dict[str, Samples]]
"""Each method's samples, by the number of the point and of the block."""


class Progress:
    """The folder in which a sweep saves its work as it goes."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._header = folder, folder / "settings.json"

    def resume(self, plan: Plan, identity: Record) -> tuple[Record, Finished]:
        """The fields that `plan` needs to draw as an earlier run did, and what that finished."""
        paths = list(self.folder.glob("block-*.json"))
        if not paths or not self._header.exists():
            self.discard()
            write_json(self._header, {"settings": identity})
            return {}, {}
        header = read_json(self._header, "settings")
        version, saved = header["format_version"], header["settings"]
        if version == 1 and identity["trials"] is None:
            identity = {**identity, "trials": saved["trials"]}
        if version < 3:
            saved = {**saved, "metrics": []}
        what = f"the unfinished sweep in {self.folder}"
        require_same(
            saved, identity, what, "Pass the old settings to resume it, or --restart to discard it"
        )
        blocks = [read_json(path, "unit", "samples") for path in paths]
        finished = {tuple(block["unit"]): _migrated(block, plan) for block in blocks}
        return _draws_of_format_1(plan, saved["trials"]) if version == 1 else {}, finished

    def save(self, done: Finished) -> None:
        for unit, samples in done.items():
            name = f"block-{unit[0]}-{unit[1]}.json"
            write_json(self.folder / name, {"unit": unit, "samples": samples})

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def _migrated(block: Record, plan: Plan) -> dict[str, Samples]:
    """A block's samples, less those that today's code would not repeat: a curve must not mix."""
    version, methods, scenario = block["format_version"], block["samples"], plan.scenario
    if version == 3:
        return methods
    if scenario.user_antennas > 1 and (scenario.store or plan.command == "feedback"):
        return {}  # each antenna was scaled, or reported, as a user of its own
    if version == 1 and scenario.notes:
        return {}  # the file was read otherwise
    source = scenario.at_speed(plan.points[block["unit"][0]].speed).source
    if getattr(source, "all_outdoors", False) and getattr(source, "model", "") in ("uma", "umi"):
        return {}  # users who drive were indoors too
    if plan.command == "feedback":
        # The encoder of eType II, which also starts the codec, and the predictor have changed.
        unchanged = re.compile("(type1|unquantised)/.*/0")
        return {
            name: {"sgcs": samples["sgcs"], "net_rate": samples["rate"], "bits": samples["bits"]}
            for name, samples in methods.items()
            if unchanged.fullmatch(name) and not scenario.notes
        }
    changed = ("angle-delay", "learned", "auto")
    return {name: x for name, x in methods.items() if name.partition("@")[0] not in changed}


def _draws_of_format_1(plan: Plan, trials: int) -> Record:
    """Blocks of up to 24 trials, no strata, and one scored slot beside CoSaMP or OMP."""
    users, scenario = plan.users, plan.scenario
    most = 2**25 // (plan.num_slots * scenario.num_antennas * scenario.num_subcarriers)
    size = users * max(1, min(24, trials + users - 1, most) // users)
    sampling = replace(plan.sampling, trials=trials)
    pursuits = {"cosamp", "omp", "j-omp"} & {x.name.partition("@")[0] for x in plan.methods}
    if pursuits and sampling.score_slots == "auto":
        sampling = replace(sampling, score_slots="one")
    blocks = Blocks(trials=size, first=-(-trials // size), anchors=_anchors_in_turn)
    return {"blocks": blocks, "sampling": sampling}


def _anchors_in_turn(groups: Tensor, block: int, slots: int, generator: torch.Generator) -> Tensor:
    return (block * (int(groups[-1]) + 1) + groups) % slots
