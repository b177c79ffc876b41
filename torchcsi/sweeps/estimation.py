"""A plan of estimators as a study: which method gets how many blocks."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchcsi.sweeps.plan import Plan
from torchcsi.sweeps.study import Finished, Samples, Work
from torchcsi.sweeps.summary import Dependence
from torchcsi.sweeps.trials import PERFECT, BlockRunner

# Without a number of trials: the width in dB that a quick and a slow method aim for, and the most
# blocks that either may take. Halving a width takes four times the trials.
_WIDTHS, _MOST_BLOCKS = (1.0, 4.0), (16, 14)


@dataclass(frozen=True)
class EstimationStudy:
    plan: Plan

    def first_blocks(self) -> list[dict[str, int]]:
        plan = self.plan
        names = [method.name for method in plan.methods] + [PERFECT] * (plan.metric == "rate")
        return [dict.fromkeys(names, plan.first_blocks) for _ in plan.points]

    def blocks_needed(self, method: str, samples: Samples, blocks: int) -> int:
        """Half as many again while the interval is too wide."""
        plan, sampling, size = self.plan, self.plan.sampling, self.plan.cell.source.size
        if sampling.ci_width is not None:
            width, most = sampling.ci_width, sampling.max_trials // plan.block_trials
        elif sampling.trials is None and plan.metric == "nmse" and size is None:
            slow = any(x.kind.slow for x in plan.methods if x.name == method)
            width, most = _WIDTHS[slow], _MOST_BLOCKS[slow]
        else:
            return blocks
        _, low, high = Dependence(plan.block_trials, size, plan.rivals.users).interval(samples)
        return blocks if high - low <= width else max(blocks, min(blocks + -(-blocks // 2), most))

    def runner(self, device: torch.device) -> Callable[[list[Work]], Finished]:
        return BlockRunner(self.plan, device).run
