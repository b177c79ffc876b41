"""The LightningModule that trains the learned estimator, and the problems that it trains on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.channels.scenario import Scenario
from torchcsi.datasets.splits import TRAIN, part_of
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.estimators.offgrid.window import early_taps
from torchcsi.feedback.echo.overhead import pilot_count
from torchcsi.io.formats.records import plain
from torchcsi.learning.options import EstimatorOptions
from torchcsi.sensing.noise import noise_variance
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.sensing.pilots import Pilots, random_pilots
from torchcsi.tensors import complex_normal, energy, seeded

STREAM = 2  # keeps these draws apart from a sweep's and from pilot training's
_WARM_UP = 30  # steps
_MOST_GRADIENT = 3.0  # its norm, for a loss in dB; a missed cluster gives far more
# The pilots' learning rates over the network's: single symbols, and the mix that all share.
_PILOT_SHARES = {"table": 2.0, "mixing": 2.0}


class Problem(NamedTuple):
    """A scenario's number, responses [B, M, N], noise [B, P], and random pilots [P], [P, M]."""

    scenario: int
    response: Tensor
    noise: Tensor
    subcarriers: Tensor
    symbols: Tensor


@dataclass(frozen=True)
class Curriculum:
    """Each problem draws a scenario, an overhead and an SNR; half of them also a timing offset."""

    scenarios: Sequence[Scenario]
    options: EstimatorOptions

    def problem(self, split: int, number: int) -> Problem:
        options = self.options
        generator = seeded(options.seed, STREAM, 0, 0, split, number)

        def one_of(values: Sequence[Any], varied: bool = True) -> Any:
            return values[int(torch.randint(len(values), (), generator=generator)) * varied]

        varied = split == TRAIN and not options.learn_pilots
        index, size = one_of(range(len(self.scenarios))), options.batch_size
        scenario, snr = self.scenarios[index], one_of(options.snrs, varied)
        overhead = one_of(options.overheads, not options.learn_pilots)
        # Among wider scenarios, a narrow one needs a larger share for a useful number of pilots.
        overhead *= (
            max(x.num_subcarriers for x in self.scenarios) / scenario.num_subcarriers
        ) ** 0.5
        count = pilot_count(min(overhead, 1), scenario.num_subcarriers, (0, 0))
        channels = part_of(scenario, split).draw_antennas(number * size, size, 1, generator)
        pilots = random_pilots(
            scenario.num_subcarriers,
            count,
            scenario.num_antennas,
            generator=generator,
            nulls=scenario.nulls,
        )
        spread = noise_variance(snr, scenario.num_antennas, scenario.source.power) ** 0.5
        noise = spread * complex_normal((size, count), generator)
        response = channels.response(scenario.num_subcarriers)[:, 0]
        if varied and one_of((False, True)):
            response = _mistimed(response, scenario, generator)
        return Problem(index, response, noise, pilots.subcarriers, pilots.symbols)


def _mistimed(response: Tensor, scenario: Scenario, generator: torch.Generator) -> Tensor:
    """`response` [B, M, N], early or late; else the network learns where in its window to look."""
    early = early_taps(scenario.num_taps, scenario.num_subcarriers)
    taps = torch.randint(-early, early + 1, (len(response), 1), generator=generator)
    return delayed(response, taps)


class EstimatorLearner(LightningModule):
    """Lowers the NMSE in dB of `estimator`, on random pilots or on those of `pattern`."""

    def __init__(
        self, curriculum: Curriculum, estimator: LearnedEstimator, pattern: LearnablePilots | None
    ) -> None:
        super().__init__()
        self.curriculum, self.estimator, self.pattern = curriculum, estimator.train(), pattern
        self._scores: list[Tensor] = []

    def errors(self, problem: Problem, pilots: Pilots | None = None) -> Tensor:
        """Squared errors [B] over the band; on `pilots`, or the learned ones, or the problem's."""
        scenario = self.curriculum.scenarios[problem.scenario]
        if pilots is None and self.pattern is not None:
            pilots = self.pattern()[1]
        pilots = pilots or Pilots(problem.subcarriers, problem.symbols, scenario.num_subcarriers)
        theta, self.estimator.array = PilotOperator(pilots, scenario.num_taps), scenario.array
        found = self.estimator((theta.sample(problem.response) + problem.noise)[:, None], theta)
        return energy(scenario.in_use(found.band).values[:, 0] - problem.response, 2)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [{"params": list(self.estimator.parameters()), "share": 1.0}]
        for name, share in _PILOT_SHARES.items() if self.pattern is not None else ():
            groups.append({"params": [getattr(self.pattern, name)], "share": share})
        return torch.optim.Adam(groups, betas=(0.9, 0.98))

    def training_step(self, problem: Problem, batch_idx: int) -> Tensor:
        loss = self._nmse_db(problem)
        self.log("loss", loss, prog_bar=True, logger=False, batch_size=1)
        self._write({"train/loss_db": float(loss.detach())}, self.global_step + 1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        options, step = self.curriculum.options, self.global_step
        decay = min((step + 1) / _WARM_UP, 0.51 + 0.49 * math.cos(math.pi * step / options.steps))
        for group in optimizer.param_groups:
            group["lr"] = options.learning_rate * decay * group["share"]
            if not torch.nn.utils.clip_grad_norm_(group["params"], _MOST_GRADIENT).isfinite():
                optimizer.zero_grad()

    def validation_step(self, problem: Problem, batch_idx: int) -> None:
        self._scores.append(self._nmse_db(problem))

    def on_validation_epoch_end(self) -> None:
        score = float(torch.stack(self._scores).mean())
        self._scores.clear()
        if self.global_step == 0 and self.logger is not None:
            self.logger.log_hyperparams(plain(self.curriculum.options))
        if self.global_step == 0 or not self.trainer.sanity_checking:
            self.log("nmse_db", score, prog_bar=True, logger=False)
            self._write({"validation/nmse_db": score}, self.global_step)

    def _nmse_db(self, problem: Problem) -> Tensor:
        total = energy(problem.response, 3)
        return 10 * ((self.errors(problem).sum() + 1e-12) / (total + 1e-12)).log10()

    def _write(self, values: dict[str, float], step: int) -> None:
        assert self.logger is not None
        self.logger.log_metrics(values, step)
