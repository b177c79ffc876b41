"""The smallest comparison that the runner can run."""

from dataclasses import dataclass, field
from statistics import fmean

import torch

from torchcsi.comparisons.runner.compare import compare
from torchcsi.comparisons.runner.comparison import Comparison
from torchcsi.tensors import seeded


@dataclass
class Dice(Comparison):
    """Throws of a die, which one method takes as they are and the other scales."""

    scale: float = 2
    own: object = None
    before_block: object = None
    measured: list = field(default_factory=list)

    command = "dice"

    def first_blocks(self):
        return [{"plain": 3, "scaled": 3}]

    def draw(self, block, point, device):
        if self.before_block:
            self.before_block(block)
        return block, torch.randint(1, 7, (4,), generator=seeded(block))

    def measure(self, drawn, method, points):
        block, throws = drawn
        self.measured.append((block, method))
        return [{"eyes": (throws * (self.scale if method == "scaled" else 1)).tolist()}]

    def user_code(self):
        return {} if self.own is None else {"scaled": self.own}

    def record(self, samples):
        summary = {name: {"eyes": fmean(x["eyes"])} for name, x in samples[0].items()}
        return {
            "description": "Dice",
            "metrics": {"eyes": {"label": "Eyes", "digits": 1}},
            "methods": {name: {"label": name, "columns": {"codec": name}} for name in summary},
            "points": [{"samples": samples[0], "summary": summary}],
            "coverage": "No intervals.",
        }


def run_dice(dice, folder, settings=None, **more):
    return compare(dice, {"scale": dice.scale, **(settings or {})}, folder=folder, **more)
