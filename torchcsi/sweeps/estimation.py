"""A plan of estimators as a study: which method gets how many blocks."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchcsi.sweeps.plan import Plan
from torchcsi.sweeps.study import Finished, Samples, Work
from torchcsi.sweeps.summary import Dependence
from torchcsi.sweeps.trials import PERFECT, BlockRunner

# Without a number of trials: a width in dB, and the most blocks to spend on reaching it. Halving a
# width takes four times the trials, so only quick methods aim for the narrow one.
_WIDE, _NARROW = (4.0, 12), (1.0, 5)


@dataclass(frozen=True)
class EstimationStudy:
    plan: Plan

    def first_blocks(self) -> list[dict[str, int]]:
        plan = self.plan
        names = [method.name for method in plan.methods] + [PERFECT] * (plan.metric == "rate")
        return [dict.fromkeys(names, plan.first_blocks) for _ in plan.points]

    def blocks_needed(self, method: str, samples: Samples, blocks: int) -> int:
        """A third more while the interval is too wide."""
        plan, sampling, size = self.plan, self.plan.sampling, self.plan.cell.source.size
        if sampling.ci_width is not None:
            aims = [(sampling.ci_width, sampling.max_trials // plan.block_trials)]
        elif sampling.trials is None and plan.metric == "nmse" and size is None:
            slow = any(x.kind.slow for x in plan.methods if x.name == method)
            aims = [_WIDE] if slow else [_WIDE, _NARROW]
        else:
            return blocks
        _, low, high = Dependence(plan.block_trials, size, plan.rivals.users).interval(samples)
        most = max((most for width, most in aims if not high - low <= width), default=0)
        return max(blocks, min(blocks + max(1, blocks // 3), most))

    def runner(self, device: torch.device) -> Callable[[list[Work]], Finished]:
        return BlockRunner(self.plan, device).run
