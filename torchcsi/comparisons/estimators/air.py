"""The pilots that a block's estimators are sent, and the noisy link that carries them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcsi.channels.multipath import delayed
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import Channels
from torchcsi.comparisons.estimators.options import LinkOptions
from torchcsi.comparisons.runner.plan import Point
from torchcsi.comparisons.runner.trials import CHANNELS, Trials
from torchcsi.estimators.side_information import Truth
from torchcsi.estimators.timing import delay_offset
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.overhead import burst_counts, nested_counts, pilot_count
from torchcsi.io.formats.design import Design
from torchcsi.sensing.noise import noise_variance
from torchcsi.sensing.operator import Operators, PilotOperator, transmit
from torchcsi.sensing.pilots import Pilots, random_pilots
from torchcsi.tensors import abs2, energy, inner

_NOISE, _PILOTS, _PROJECTION = 1, 2, 3  # streams of draws


def pilots_and_noise(point: Point, scenario: Scenario, options: LinkOptions) -> tuple[int, float]:
    """P, and the variance σ² of the noise on an echoed pilot."""
    assert point.overhead is not None
    count = pilot_count(point.overhead, scenario.num_subcarriers, scenario.unused(options.guard))
    noise_var = noise_variance(point.snr, scenario.num_antennas, scenario.source.power)
    return count, noise_var * count if options.snr_definition == "paper" else noise_var


def nested_pilots(point: Point, scenario: Scenario, options: LinkOptions) -> tuple[int, int]:
    """P⁰ and P of the differential scheme, with the nulls taken as guard bands."""
    assert point.overhead is not None
    budget = replace(options, guard=scenario.unused(options.guard))
    return nested_counts(point.overhead, scenario.num_subcarriers, budget)


class Air:
    """A block's B trials at each of the `points`, one point after the other, as one batch.

    Attributes:
        channels: [points·B, T, M, L or N].
        link: whose noise is scaled for each point.
    """

    def __init__(
        self, trials: Trials, points: Sequence[Point], options: LinkOptions, design: Design | None
    ) -> None:
        self.trials, self.options, self.design, self.point = trials, options, design, points[0]
        self.scenario, self.num_slots = trials.scenario, trials.plan.num_slots
        drawn = trials.channels.by_antenna()
        self.channels = replace(drawn, values=drawn.values.repeat(len(points), 1, 1, 1))
        counts, levels = zip(
            *(pilots_and_noise(x, self.scenario, options) for x in points), strict=True
        )
        shape = (len(drawn.values), self.num_slots, self.scenario.num_subcarriers)
        unit = trials.shared("noise", lambda: Link.draw(shape, 1, generator=trials.rng(_NOISE)))
        self._links = [Link(unit.noise, level, self.point.bits) for level in levels]
        noise = torch.cat([link.noise * link.noise_var**0.5 for link in self._links])
        self.link, self.num_pilots = Link(noise.to(trials.device), 1, self.point.bits), counts[0]

    def move_into_the_taps(self) -> None:
        """Advance each channel by the delay that its echoed pilots show, as a receiver would."""
        values, theta = self.channels.values, self.pilots()
        late = delay_offset(self.link.up(self.link.down(transmit(values, theta, True))), theta)
        self.channels = Channels(delayed(values, -late[:, None, None]), in_frequency=True)

    def truth(self, change: bool = False) -> Truth:
        """What an oracle knows of the channel, or of its `change` between two slots."""
        scenario, power = self.scenario, self.scenario.source.power
        taps, noise_var, tap_power = scenario.num_taps, [], []
        parts = self.channels.values.chunk(len(self._links))
        for link, values in zip(self._links, parts, strict=True):
            part, level = (
                Channels(values, self.channels.in_frequency),
                link.echo_noise_var(scenario.num_antennas * power),
            )
            if change:
                level *= 2
                tap_power.append(part.change_power(taps, level, self.nested()[1].num_pilots))
            else:
                tap_power.append(part.tap_power(taps, level, self.num_pilots))
            noise_var.append(values.real.new_full((len(values),), level))
        if (model := scenario.markov) is not None:
            correlation = model.correlation
            persistence = correlation * (1 - model.death_probability)
        else:
            h = self.channels.taps(taps)
            lagged = inner(h[:, 1:], h[:, :-1], 2).sum() / energy(h[:, 1:], 2).sum()
            correlation = persistence = float(lagged.nan_to_num(0).clamp(-1, 1))
        trials = self.trials

        def paths() -> list[tuple[Tensor, Tensor]]:
            users = len(trials.channels.values)
            return scenario.source.path_statistics(users, trials.rng(CHANNELS))  # type: ignore[attr-defined]

        return Truth(
            torch.cat(tap_power),
            torch.cat(noise_var),
            power / taps,
            correlation,
            persistence,
            paths,
        )

    def pilots(self) -> Operators:
        """Of the joint and the conventional scheme."""
        if self.design is not None:
            sent = self.design.initial or self.design.pilots
            return self._operator(_unit_power(sent[: self.num_pilots]))
        if self.options.fresh_pilots:
            return [self._operator(self._draw(self.num_pilots, t)) for t in range(self.num_slots)]
        return self._operator(self._draw(self.num_pilots, 0))

    def burst(self) -> Operators:
        size, options = self.scenario.num_subcarriers, self.options
        first = min(round(options.burst * size), size - sum(self.scenario.unused(options.guard)))
        counts = burst_counts(self.num_pilots, self.num_slots, first)
        return [self._operator(self._draw(count, t)) for t, count in enumerate(counts)]

    def projection(self) -> PilotOperator:
        sizes = (self.scenario.num_subcarriers, self.num_pilots, self.scenario.num_antennas)
        return self._operator(random_pilots(*sizes, generator=self.trials.rng(_PROJECTION)))

    def nested(self) -> tuple[PilotOperator, PilotOperator]:
        """Of the differential scheme's initial slots, and of its others."""
        if self.design is not None and self.design.initial is not None:
            later = len(self.design.pilots)
            initial = _unit_power(self.design.initial, later, self.options.period)
        else:
            first, later = nested_pilots(self.point, self.scenario, self.options)
            initial = self._draw(first, 1, self._draw(later, 0))
        return self._operator(initial), self._operator(initial[:later])

    def _draw(self, count: int, slot: int, containing: Pilots | None = None) -> Pilots:
        def draw() -> Pilots:
            return random_pilots(
                self.scenario.num_subcarriers,
                count,
                self.scenario.num_antennas,
                generator=self.trials.rng(_PILOTS, slot),
                symbols=self.options.symbols,
                placement=self.options.placement,
                guard=self.options.guard,
                containing=containing,
                nulls=self.scenario.nulls,
            )

        return self.trials.shared(("pilots", count, slot, containing is None), draw)

    def _operator(self, pilots: Pilots) -> PilotOperator:
        """One for equal pilots, so that the methods share its Gram matrix."""
        key = tuple(x.numpy(force=True).tobytes() for x in (pilots.subcarriers, pilots.symbols))
        taps, device = self.scenario.num_taps, self.trials.device
        return self.trials.shared(
            key, lambda: PilotOperator(pilots.to(device, torch.complex64), taps)
        )


def _unit_power(pilots: Pilots, later: int = 0, period: int = 1) -> Pilots:
    """Scaled to the mean power of random pilots; the first `later` are sent in every slot."""
    power = abs2(pilots.symbols.to(torch.complex128)).mean(1)
    mean = (power.sum() + (period - 1) * power[:later].sum()) / (len(power) + (period - 1) * later)
    return replace(pilots, symbols=pilots.symbols / float(mean.sqrt()))
