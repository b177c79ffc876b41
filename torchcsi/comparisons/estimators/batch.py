"""What the estimators of a block of trials are sent: the pilots, the channels and the noise."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from torchcsi.channels.multipath import delayed
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import Channels
from torchcsi.comparisons.estimators.options import LinkOptions
from torchcsi.comparisons.plan import Point
from torchcsi.comparisons.trials import Trials
from torchcsi.estimators.timing import delay_offset
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.overhead import burst_counts, nested_counts, pilot_count
from torchcsi.io.formats.design import Design
from torchcsi.sensing.noise import noise_variance
from torchcsi.sensing.operator import Operators, PilotOperator, transmit
from torchcsi.sensing.pilots import Pilots, random_pilots
from torchcsi.tensors import abs2

# Each kind of draw has its own stream of random numbers.
_NOISE = 1
_PILOTS = 2
_PROJECTION = 3


def num_pilots_at(point: Point, scenario: Scenario, options: LinkOptions) -> int:
    """P, the pilots per slot at the point's overhead."""
    assert point.overhead is not None
    return pilot_count(point.overhead, scenario.num_subcarriers, scenario.unused(options.guard))


def nested_pilots_at(point: Point, scenario: Scenario, options: LinkOptions) -> tuple[int, int]:
    """P⁰ and P of the differential scheme, with the nulls taken as guard bands."""
    assert point.overhead is not None
    budget = replace(options, guard=scenario.unused(options.guard))
    return nested_counts(point.overhead, scenario.num_subcarriers, budget)


def noise_var_at(point: Point, scenario: Scenario, options: LinkOptions) -> float:
    """The variance σ² of the noise on one echoed pilot."""
    assert point.snr is not None
    noise_var = noise_variance(point.snr, scenario.num_antennas, scenario.source.power)
    if options.snr_definition == "paper":
        return noise_var * num_pilots_at(point, scenario, options)
    return noise_var


class Batch:
    """A block's B trials at each of several SNRs, one SNR after the other, as one batch.

    Estimators see no axis of receive antennas: here each antenna becomes a trial of its own.

    Attributes:
        channels: [points·B, T slots, M antennas, L taps or N subcarriers].
        links: one per point. They have the same noise, at different levels.
        link: all of them as one, for the whole batch.
        num_pilots: P.
    """

    def __init__(
        self, trials: Trials, points: Sequence[Point], options: LinkOptions, design: Design | None
    ) -> None:
        self.trials = trials
        self.scenario = trials.scenario
        self.num_slots = trials.plan.num_slots
        self._point = points[0]
        self._options = options
        self._design = design
        self.num_pilots = num_pilots_at(self._point, self.scenario, options)

        drawn = trials.channels.by_antenna()
        self.channels = replace(drawn, values=drawn.values.repeat(len(points), 1, 1, 1))

        shape = (len(drawn.values), self.num_slots, self.scenario.num_subcarriers)
        unit = trials.shared("noise", lambda: Link.draw(shape, 1, generator=trials.rng(_NOISE)))
        self.links = [
            Link(unit.noise, noise_var_at(point, self.scenario, options), point.bits)
            for point in points
        ]
        noise = torch.cat([link.noise * link.noise_var**0.5 for link in self.links])
        self.link = Link(noise.to(trials.device), 1, self._point.bits)

    def move_into_the_taps(self) -> None:
        """Advance each channel by the delay that its echoed pilots show, as a receiver would."""
        response = self.channels.values
        theta = self.pilots()
        echoed = self.link.up(self.link.down(transmit(response, theta, in_frequency=True)))
        late = delay_offset(echoed, theta)
        self.channels = Channels(delayed(response, -late[:, None, None]), in_frequency=True)

    def pilots(self) -> Operators:
        """The pilots of the joint and the conventional scheme."""
        if self._design is not None:
            designed = self._design.initial or self._design.pilots
            return self._operator(_at_unit_power(designed[: self.num_pilots]))
        if self._options.fresh_pilots:
            slots = range(self.num_slots)
            return [self._operator(self._draw(self.num_pilots, slot)) for slot in slots]
        return self._operator(self._draw(self.num_pilots, slot=0))

    def burst_pilots(self) -> Operators:
        """Many pilots in the first slot, and fewer in the others."""
        size = self.scenario.num_subcarriers
        usable = size - sum(self.scenario.unused(self._options.guard))
        in_first_slot = min(round(self._options.burst * size), usable)
        counts = burst_counts(self.num_pilots, self.num_slots, in_first_slot)
        return [self._operator(self._draw(count, slot)) for slot, count in enumerate(counts)]

    def projection(self) -> PilotOperator:
        """The operator with which the UE compresses its taps in the conventional scheme."""
        pilots = random_pilots(
            self.scenario.num_subcarriers,
            self.num_pilots,
            self.scenario.num_antennas,
            generator=self.trials.rng(_PROJECTION),
        )
        return self._operator(pilots)

    def nested_pilots(self) -> tuple[PilotOperator, PilotOperator]:
        """The pilots of the differential scheme's initial slots, and those of its other slots."""
        if self._design is not None and self._design.initial is not None:
            num_later = len(self._design.pilots)
            initial = _at_unit_power(self._design.initial, num_later, self._options.period)
        else:
            num_initial, num_later = nested_pilots_at(self._point, self.scenario, self._options)
            later = self._draw(num_later, slot=0)
            initial = self._draw(num_initial, slot=1, containing=later)
        return self._operator(initial), self._operator(initial[:num_later])

    def _draw(self, count: int, slot: int, containing: Pilots | None = None) -> Pilots:
        def draw() -> Pilots:
            return random_pilots(
                self.scenario.num_subcarriers,
                count,
                self.scenario.num_antennas,
                generator=self.trials.rng(_PILOTS, slot),
                symbols=self._options.symbols,
                placement=self._options.placement,
                guard=self._options.guard,
                containing=containing,
                nulls=self.scenario.nulls,
            )

        return self.trials.shared(("pilots", count, slot, containing is None), draw)

    def _operator(self, pilots: Pilots) -> PilotOperator:
        """Equal pilots get the same operator, so that the methods share its Gram matrix."""

        def build() -> PilotOperator:
            on_device = pilots.to(self.trials.device, torch.complex64)
            return PilotOperator(on_device, self.scenario.num_taps)

        places = pilots.subcarriers.numpy(force=True).tobytes()
        symbols = pilots.symbols.numpy(force=True).tobytes()
        return self.trials.shared((places, symbols), build)


def _at_unit_power(pilots: Pilots, num_later: int = 0, period: int = 1) -> Pilots:
    """Scaled to the mean power of random pilots, over a period.

    All the pilots are sent in its first slot, and the first `num_later` in its others too.
    """
    power = abs2(pilots.symbols.to(torch.complex128)).mean(1)
    total = power.sum() + (period - 1) * power[:num_later].sum()
    count = len(power) + (period - 1) * num_later
    return replace(pilots, symbols=pilots.symbols / float((total / count).sqrt()))
