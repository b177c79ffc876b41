"""The problem that a design is trained and judged on: channels, noise and a scheme."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.source import Channels, ChannelSource
from torchcsi.checks import require, require_range
from torchcsi.estimators.base import Estimator
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.sweeps.setup import Setup
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.schemes import differential, joint
from torchcsi.io.meaning.channel_file import ChannelFile, ChannelRange
from torchcsi.sensing.noise import noise_variance
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pattern import LearnablePilots
from torchcsi.sensing.pilots import Pilots, Placement, place
from torchcsi.settings import TrainSettings
from torchcsi.tensors import seeded

TRAIN, VALIDATION, TEST, BEAMS, _START, _RIVALS, POLISH = range(7)
_STREAM = 1  # keeps these draws apart from a sweep's with the same seed
_JUDGED_AT_ONCE = 128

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

    settings: TrainSettings
    setup: Setup
    beams: Tensor | None = None

    @classmethod
    def of(cls, settings: TrainSettings) -> "Task":
        counts = ("steps", "batch_size", "validate_every", "validation_trials", "test_trials")
        for name in (*counts, "devices", "num_nodes", "depth", "polish_trials"):
            require_range(name, getattr(settings, name), 1)
        require_range("polish_passes", settings.polish_passes, 0)
        require_range("learning_rate", settings.learning_rate, 1e-12, 1e3)
        require(settings.test_snrs, "--test-snrs needs at least one value")
        task = cls(settings, Setup.of(settings))
        if settings.sparsity is not None:
            require_range("sparsity", settings.sparsity, 1, task.setup.num_taps)
        if settings.beams is not None:
            require("symbols" in settings.learn, "--beams needs --learn symbols")
            require_range("beams", settings.beams, 1, task.setup.num_antennas)
        for snr in (settings.snr, *settings.test_snrs):
            task.noise_var(snr)
        if isinstance(file := task.setup.source, ChannelFile):
            require(
                file.size >= 3,
                f"{file.path} has {file.size} channels; training, validation and test need one "
                "each. If its slots are independent, name that axis batch",
            )
            require_range(f"the slots in {file.path}", file.shape[1], task.num_slots)
        task.new_pattern()
        return task

    @property
    def nested(self) -> bool:
        return self.settings.scheme == "differential"

    @property
    def num_slots(self) -> int:
        return self.settings.period if self.nested else 1

    def noise_var(self, snr: float) -> float:
        return noise_variance(snr, self.setup.num_antennas, self.setup.source.power)

    @property
    def pilot_counts(self) -> tuple[int, int]:
        """P⁰ and P, which are equal under the joint scheme."""
        overhead, count = self.settings.overhead, self.setup.pilot_count(self.settings.overhead)
        return self.setup.nested_counts(overhead) if self.nested else (count, count)

    def new_pattern(self) -> LearnablePilots:
        """The random start."""
        settings, setup = self.settings, self.setup
        first, later = self.pilot_counts
        return LearnablePilots(
            setup.num_subcarriers,
            later,
            setup.num_antennas,
            generator=self._rng(_START),
            symbols=settings.symbols,
            learn=settings.learn,
            guard=settings.guard,
            num_initial=first,
            period=self.num_slots,
            beams=self.beams,
        )

    def rival(self, pattern: LearnablePilots, placement: Placement, number: int) -> Nested:
        """The symbols of `pattern` at a placement that was not learned."""
        generator, usable = self._rng(_RIVALS, number), pattern.usable.cpu()
        taken = usable[:0]
        for count in (pattern.num_pilots, pattern.num_initial):
            free, size = usable[~torch.isin(usable, taken)], self.setup.num_antennas
            added = place(placement, free, taken, count - len(taken), size, generator)
            taken = torch.cat([taken, added])
        return pattern.at(taken.to(pattern.usable.device))

    def source(self, split: int) -> ChannelSource:
        """A model, or the part of a file: its first 70%, then 15% and 15%."""
        file = self.setup.source
        if not isinstance(file, ChannelFile):
            return file
        held = max(1, round(0.15 * file.size))
        start = (0, file.size - 2 * held, file.size - held)[split]
        return ChannelRange(file, start, file.size - 2 * held if split == TRAIN else held)

    def draw(self, split: int, first: int, count: int, stream: int | None = None) -> Batch:
        """`count` channels of a split from number `first` on, on the CPU."""
        generator = self._rng(split if stream is None else stream, first)
        values = self.source(split).draw(first, count, self.num_slots, generator).values
        shape = (count, self.num_slots, self.setup.num_subcarriers)
        return Batch(values, Link.draw(shape, 1, generator=generator).noise)

    def runs(self, total: int) -> list[tuple[int, int]]:
        """(first, count) of the batches in which `total` channels are judged."""
        step = max(1, _JUDGED_AT_ONCE // self.num_slots)
        return [(first, min(step, total - first)) for first in range(0, total, step)]

    def channels(self, batch: Batch) -> Channels:
        return Channels(batch.values, in_frequency=self.setup.markov is None)

    def errors(
        self,
        batch: Batch,
        pilots: Nested,
        snr: float,
        estimators: tuple[Estimator, Estimator] = (SCoSaMP(), SCoSaMP()),
    ) -> Tensor:
        """Squared error [B] of the scheme; `estimators` recover the channel and its change."""
        channels, link = self.channels(batch), Link(batch.noise, self.noise_var(snr))
        first, later = (PilotOperator(part, self.setup.num_taps) for part in pilots)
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
        found = Channels(acquired.estimate.channel)
        return channels.squared_error(found, self.setup.num_subcarriers).sum(1)

    def _rng(self, *address: int) -> torch.Generator:
        return seeded(self.settings.seed, _STREAM, 0, 0, *address)
