"""The problem on which a design is trained and judged: channels, noise and a scheme."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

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
from torchcsi.io.formats.design import Design
from torchcsi.learning.options import PilotOptions
from torchcsi.plugins import imported
from torchcsi.sensing.noise import noise_variance
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.sensing.pilots import Pilots, Placement, place
from torchcsi.tensors import seeded

# Each kind of draw has its own stream of random numbers. The three splits have 0, 1 and 2.
BEAMS = 3
_START = 4
_RIVALS = 5
POLISH = 6

_STREAM = 1  # keeps all these draws apart from those of a sweep with the same seed
_JUDGED_AT_ONCE = 128  # slots of channels in a batch; more would only take memory

NestedPilots = tuple[Pilots, Pilots]
"""The pilots of initial slots, and those of later slots. In the joint scheme they are the same."""


class ChannelBatch(NamedTuple):
    """Channels, and the noise that they meet.

    Attributes:
        values: taps [B, T, M, L] of the paper's channel, or else responses [B, T, M, N].
        noise: [B, T, downlink and uplink, N], at unit variance.
    """

    values: Tensor
    noise: Tensor


@dataclass(frozen=True)
class PilotTask:
    """What a design is made for. Every draw follows from the seed, so a resumed run repeats it.

    Attributes:
        beams: [beams, M ports], the directions of which the symbols are mixtures. If it is None,
            the symbols are free on all ports.
    """

    options: PilotOptions
    scenario: Scenario
    beams: Tensor | None = None

    @classmethod
    def of(cls, options: PilotOptions, scenario: Scenario) -> "PilotTask":
        """The task, checked in full before any work starts."""
        options.check()
        require_range("depth", options.depth, 1)
        require_range("polish_trials", options.polish_trials, 1, MAX_TRIALS)
        require_range("polish_passes", options.polish_passes, 0)
        require(options.test_snrs, "--test-snrs needs at least one value")
        task = cls(options, scenario)
        if options.sparsity is not None:
            require_range("sparsity", options.sparsity, 1, scenario.num_taps)
        if options.digital is not None:
            require_range("digital", options.digital, 1, MAX_BITS)
        if options.estimator is not None:
            _chosen_estimator.cache_clear()  # a file may have changed since an earlier run
            task.estimator()  # refuses one that cannot be loaded
        if options.beams is not None:
            require("symbols" in options.learn, "--beams needs --learn symbols")
            require_range("beams", options.beams, 1, scenario.num_antennas)
        for snr in (options.snr, *options.test_snrs):
            task.noise_var(snr)  # refuses an SNR out of range
        part_of(scenario, TRAIN)  # refuses a file with too few UEs to split
        available_slots = scenario.stored_slots or task.num_slots
        require_range(f"the slots in {scenario.name}", available_slots, task.num_slots)
        task.new_pattern()  # refuses an overhead that does not fit the band
        return task

    @property
    def nested(self) -> bool:
        """Whether the design has initial slots, whose pilots contain those of the later slots."""
        return self.options.scheme == "differential"

    @property
    def num_slots(self) -> int:
        """T: one period of the differential scheme, or else one slot."""
        return self.options.period if self.nested else 1

    @property
    def pilot_counts(self) -> tuple[int, int]:
        """P⁰ and P, which are equal in the joint scheme."""
        options = self.options
        num_subcarriers = self.scenario.num_subcarriers
        if self.nested:
            return nested_counts(options.overhead, num_subcarriers, options)
        count = pilot_count(options.overhead, num_subcarriers, options.guard)
        return count, count

    def noise_var(self, snr: float) -> float:
        """The variance of the noise on one echoed pilot, at `snr` in dB."""
        return noise_variance(snr, self.scenario.num_antennas, self.scenario.source.power)

    def estimator(self, with_gradient: bool = False) -> Estimator:
        """The estimator that the design is for. S-CoSaMP with a gradient is in `objective.py`."""
        name = self.options.estimator
        if name is None:
            return SCoSaMP()
        return _chosen_estimator(name, self.scenario.array, with_gradient)

    def new_pattern(self) -> LearnablePilots:
        """The random design from which training starts."""
        num_initial, num_later = self.pilot_counts
        return LearnablePilots(
            self.scenario.num_subcarriers,
            num_later,
            self.scenario.num_antennas,
            generator=self._rng(_START),
            symbols=self.options.symbols,
            learn=self.options.learn,
            guard=self.options.guard,
            num_initial=num_initial,
            period=self.num_slots,
            beams=self.beams,
            nulls=self.scenario.nulls,
        )

    def rival(self, pattern: LearnablePilots, placement: Placement, number: int) -> NestedPilots:
        """The symbols of `pattern`, on draw `number` of a `placement` that was not learned."""
        generator = self._rng(_RIVALS, number)
        num_ports = self.scenario.num_antennas
        usable = pattern.usable.cpu()
        taken = usable[:0]
        # The later slots' pilots are placed first, and the initial slots add theirs.
        for count in (pattern.num_pilots, pattern.num_initial):
            free = usable[~torch.isin(usable, taken)]
            added = place(placement, free, taken, count - len(taken), num_ports, generator)
            taken = torch.cat([taken, added])
        return pattern.at(taken.to(pattern.usable.device))

    def design(self, pilots: NestedPilots, metadata: dict[str, Any] | None = None) -> Design:
        """The `pilots` in the form that files and sweeps take."""
        initial, later = pilots
        return Design(later, initial if self.nested else None, metadata or {})

    def draw(self, split: int, first: int, count: int, stream: int | None = None) -> ChannelBatch:
        """`count` channels of a split from number `first` on, on the CPU.

        A `stream` gives other random numbers than the split's own.
        """
        generator = self._rng(split if stream is None else stream, first)
        scenario = part_of(self.scenario, split)
        values = scenario.draw_antennas(first, count, self.num_slots, generator).values
        shape = (count, self.num_slots, self.scenario.num_subcarriers)
        return ChannelBatch(values, Link.draw(shape, 1, generator=generator).noise)

    def batch_ranges(self, total: int) -> list[tuple[int, int]]:
        """The first channel and the size of each batch, for `total` channels in all."""
        size = max(1, _JUDGED_AT_ONCE // self.num_slots)
        return [(first, min(size, total - first)) for first in range(0, total, size)]

    def batches(self, split: int, total: int, stream: int | None = None) -> Iterator[ChannelBatch]:
        """The first `total` channels of a split, in batches that fit in memory."""
        for first, count in self.batch_ranges(total):
            yield self.draw(split, first, count, stream)

    def channels(self, batch: ChannelBatch) -> Channels:
        return Channels(batch.values, in_frequency=self.scenario.markov is None)

    def errors(
        self,
        batch: ChannelBatch,
        pilots: NestedPilots,
        estimator: Estimator | None = None,
        change_estimator: Estimator | None = None,
    ) -> Tensor:
        """Each channel's squared error [B] in the task's scheme, at the SNR of training.

        `estimator` recovers a channel, and `change_estimator` its change in the differential
        scheme. Both are the task's own by default.
        """
        if estimator is None:
            estimator = self.estimator()
        channels = self.channels(batch)
        in_frequency = channels.in_frequency
        link = Link(batch.noise, self.noise_var(self.options.snr), self.options.digital)
        initial, later = pilots
        theta = PilotOperator(later, self.scenario.num_taps)
        if self.nested:
            acquired = differential(
                estimator,
                batch.values,
                PilotOperator(initial, self.scenario.num_taps),
                theta,
                link,
                period=self.num_slots,
                change_estimator=change_estimator,
                in_frequency=in_frequency,
            )
        else:
            acquired = joint(estimator, batch.values, theta, link, in_frequency=in_frequency)
        estimate = self.scenario.in_use(acquired.estimate.band)
        return channels.squared_error(estimate, self.scenario.num_subcarriers).sum(1)

    def total_error(self, batches: list[ChannelBatch], pilots: NestedPilots) -> float:
        """The sum of `errors` over all the channels of the `batches`."""
        return sum(float(self.errors(batch, pilots).sum()) for batch in batches)

    def _rng(self, *address: int) -> torch.Generator:
        return seeded(self.options.seed, _STREAM, 0, 0, *address)


@cache
def _chosen_estimator(name: str, array: AntennaArray, with_gradient: bool) -> Estimator:
    if name == "learned":
        return LearnedEstimator(array=array).requires_grad_(False).train(with_gradient)
    require(":" in name, f"--estimator is learned, or your own as file.py:function; not {name!r}")
    return checking_its_output(name, imported(name))
