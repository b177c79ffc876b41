"""The problem that a design is trained and judged on: channels, noise and a scheme."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import Channels
from torchcsi.checks import MAX_TRIALS, require, require_range
from torchcsi.comparisons.estimators.method import checking_its_output
from torchcsi.datasets.splits import TRAIN, part_of
from torchcsi.estimators.base import Estimator
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.feedback.echo.differential import differential
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.overhead import nested_counts, pilot_count
from torchcsi.feedback.echo.quantiser import MAX_BITS
from torchcsi.feedback.echo.schemes import joint
from torchcsi.learning.options import PilotOptions
from torchcsi.plugins import imported
from torchcsi.sensing.noise import noise_variance
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.sensing.pilots import Pilots, Placement, place
from torchcsi.tensors import seeded

BEAMS, _START, _RIVALS, POLISH = range(3, 7)  # streams of draws, after those of the splits
_STREAM = 1  # keeps these draws apart from a sweep's with the same seed
_JUDGED_AT_ONCE = 128  # channels; more only take memory

Nested = tuple[Pilots, Pilots]
"""The pilots of initial and of other slots."""


class Batch(NamedTuple):
    """Channels [B, T, M, L or N] and unit noise [B, T, 2, N]."""

    values: Tensor
    noise: Tensor


@dataclass(frozen=True)
class Task:
    """Every draw is addressed by the seed, so a resumed run meets the same ones.

    Attributes:
        beams: [r, M antennas], the directions that the symbols mix; all antennas if None.
    """

    options: PilotOptions
    scenario: Scenario
    beams: Tensor | None = None

    @classmethod
    def of(cls, options: PilotOptions, scenario: Scenario) -> "Task":
        options.check()
        require_range("depth", options.depth, 1)
        require_range("polish_trials", options.polish_trials, 1, MAX_TRIALS)
        require_range("polish_passes", options.polish_passes, 0)
        require(options.test_snrs, "--test-snrs needs at least one value")
        task = cls(options, scenario)
        if options.sparsity is not None:
            require_range("sparsity", options.sparsity, 1, task.scenario.num_taps)
        if options.digital is not None:
            require_range("digital", options.digital, 1, MAX_BITS)
        if options.estimator is not None:
            _chosen_estimator.cache_clear()  # a file may have changed since an earlier run
            task.estimator()  # refuses one that cannot be had
        if options.beams is not None:
            require("symbols" in options.learn, "--beams needs --learn symbols")
            require_range("beams", options.beams, 1, task.scenario.num_antennas)
        for snr in (options.snr, *options.test_snrs):
            task.noise_var(snr)
        part_of(scenario, TRAIN)
        require_range(
            f"the slots in {scenario.name}", scenario.stored_slots or task.num_slots, task.num_slots
        )
        task.new_pattern()
        return task

    @property
    def nested(self) -> bool:
        return self.options.scheme == "differential"

    def estimator(self, with_gradient: bool = False) -> Estimator:
        """The one that a design is for. S-CoSaMP's form with a gradient is in `objective.py`."""
        name = self.options.estimator
        if name is None:
            return SCoSaMP()
        return _chosen_estimator(name, self.scenario.array, with_gradient)

    @property
    def num_slots(self) -> int:
        return self.options.period if self.nested else 1

    def noise_var(self, snr: float) -> float:
        return noise_variance(snr, self.scenario.num_antennas, self.scenario.source.power)

    @property
    def pilot_counts(self) -> tuple[int, int]:
        """P⁰ and P, which are equal under the joint scheme."""
        overhead, size = self.options.overhead, self.scenario.num_subcarriers
        count = pilot_count(overhead, size, self.options.guard)
        return nested_counts(overhead, size, self.options) if self.nested else (count, count)

    def new_pattern(self) -> LearnablePilots:
        """The random start."""
        options, scenario = self.options, self.scenario
        first, later = self.pilot_counts
        return LearnablePilots(
            scenario.num_subcarriers,
            later,
            scenario.num_antennas,
            generator=self._rng(_START),
            symbols=options.symbols,
            learn=options.learn,
            guard=options.guard,
            num_initial=first,
            period=self.num_slots,
            beams=self.beams,
            nulls=scenario.nulls,
        )

    def rival(self, pattern: LearnablePilots, placement: Placement, number: int) -> Nested:
        """The symbols of `pattern` at a placement that was not learned."""
        generator, usable = self._rng(_RIVALS, number), pattern.usable.cpu()
        taken = usable[:0]
        for count in (pattern.num_pilots, pattern.num_initial):
            free, size = usable[~torch.isin(usable, taken)], self.scenario.num_antennas
            added = place(placement, free, taken, count - len(taken), size, generator)
            taken = torch.cat([taken, added])
        return pattern.at(taken.to(pattern.usable.device))

    def draw(self, split: int, first: int, count: int, stream: int | None = None) -> Batch:
        """`count` channels of a split from number `first` on, on the CPU."""
        generator = self._rng(split if stream is None else stream, first)
        scenario = part_of(self.scenario, split)
        values = scenario.draw_antennas(first, count, self.num_slots, generator).values
        shape = (count, self.num_slots, self.scenario.num_subcarriers)
        return Batch(values, Link.draw(shape, 1, generator=generator).noise)

    def runs(self, total: int) -> list[tuple[int, int]]:
        """(first, count) of the batches in which `total` channels are judged."""
        step = max(1, _JUDGED_AT_ONCE // self.num_slots)
        return [(first, min(step, total - first)) for first in range(0, total, step)]

    def channels(self, batch: Batch) -> Channels:
        return Channels(batch.values, in_frequency=self.scenario.markov is None)

    def errors(
        self,
        batch: Batch,
        pilots: Nested,
        snr: float,
        estimators: tuple[Estimator, Estimator] | None = None,
    ) -> Tensor:
        """Squared error [B] of the scheme; `estimators` recover the channel and its change."""
        estimators = estimators or (self.estimator(), self.estimator())
        channels = self.channels(batch)
        link = Link(batch.noise, self.noise_var(snr), self.options.digital)
        first, later = (PilotOperator(part, self.scenario.num_taps) for part in pilots)
        whole = channels.in_frequency
        if self.nested:
            acquired = differential(
                estimators[0],
                batch.values,
                first,
                later,
                link,
                period=self.num_slots,
                change_estimator=estimators[1],
                in_frequency=whole,
            )
        else:
            acquired = joint(estimators[0], batch.values, later, link, in_frequency=whole)
        found = self.scenario.in_use(acquired.estimate.band)
        return channels.squared_error(found, self.scenario.num_subcarriers).sum(1)

    def _rng(self, *address: int) -> torch.Generator:
        return seeded(self.options.seed, _STREAM, 0, 0, *address)


@cache
def _chosen_estimator(name: str, array: AntennaArray, with_gradient: bool) -> Estimator:
    if name == "learned":
        return LearnedEstimator(array=array).requires_grad_(False).train(with_gradient)
    require(":" in name, f"--estimator is learned, or your own as file.py:function; not {name!r}")
    return checking_its_output(name, imported(name))
