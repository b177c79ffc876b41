"""One block of Monte Carlo trials at one point: every method on the same draws.

A method's samples are "error", "energy" and "overhead" for each trial, and "rate" for each group
of users; "expected" is the error that it reported itself. Stratified trials also have a "weight",
by which errors and energy are already multiplied.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.markov import stratified_sample
from torchcsi.channels.multipath import delayed
from torchcsi.channels.source import Channels
from torchcsi.checks import require
from torchcsi.estimators.prediction import ChannelPredictor
from torchcsi.estimators.timing import delay_offset
from torchcsi.estimators.told import Paths, Told, Truth
from torchcsi.feedback.directions import subband_directions
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.overhead import burst_counts, nested_counts
from torchcsi.feedback.echo.schemes import Acquisition, conventional, differential, joint
from torchcsi.metrics.rate import sum_rate
from torchcsi.metrics.sgcs import sgcs
from torchcsi.sensing.operator import Operators, PilotOperator, transmit
from torchcsi.sensing.pilots import Pilots, random_pilots
from torchcsi.sweeps.methods import Method
from torchcsi.sweeps.plan import Plan, Point
from torchcsi.sweeps.study import Finished, Samples, Work
from torchcsi.tensors import abs2, energy, inner, seeded

PERFECT = "perfect"
_CHANNELS, _NOISE, _PILOTS, _PROJECTION, _ANCHORS = range(5)
_RATE_SUBCARRIERS = 128  # the rate is averaged over so many; more only take longer


class Draw(NamedTuple):
    """A block's channels [B, T, M, L or N], and by what factor [B, T] the draw favoured a slot."""

    channels: Channels
    favour: Tensor


def draw_channels(plan: Plan, block: int) -> Draw:
    """On the CPU; all points share them."""
    count, generator = plan.block_trials, seeded(plan.sampling.seed, block, _CHANNELS)
    if plan.stratified and (model := plan.cell.markov) is not None:
        taps, favour = stratified_sample(model, _anchors(plan, block), plan.num_slots, generator)
        return Draw(Channels(taps), favour)
    channels = plan.cell.source.draw(block * count, count, plan.num_slots, generator)
    return Draw(channels, torch.ones(count, plan.num_slots, dtype=torch.float64))


def _anchors(plan: Plan, block: int) -> Tensor:
    """The slot [B] on which each trial is stratified, and scored if only one is.

    The users of a group share it, and a block's groups are spread over the scored slots.
    """
    trials, users = torch.arange(plan.block_trials), plan.rivals.users
    first = plan.sampling.warm_up + (0 if plan.first_format else plan.sounding.ahead)
    count = plan.num_slots - first
    if plan.first_format:
        return first + (block * len(trials) + trials) // users % count
    start = int(torch.randint(count, (), generator=seeded(plan.sampling.seed, block, _ANCHORS)))
    return first + (start + trials // users * count // -(-len(trials) // users)) % count


class BlockRunner:
    """Runs blocks; keeps the trained estimators, and the latest channels for the other points."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        self.plan, self.device = plan, device
        self._draw = lru_cache(maxsize=1)(partial(draw_channels, plan))
        self._trained = cache(lambda kind: kind(plan.training and plan.training()))

    @torch.no_grad()
    def run(self, work: list[Work]) -> Finished:
        done = {}
        for (point, number), names in work:
            channels, favour = self._draw(number)
            draw = Draw(channels.to(self.device), favour.to(self.device))
            block = Block(self.plan, self.plan.points[point], number, draw, self._trained)
            done[point, number] = block.run([m for m in self.plan.methods if m.name in names])
        return done


class Block:
    """Draws are addressed by the seed and the block, so any worker makes the same ones."""

    def __init__(
        self, plan: Plan, point: Point, block: int, draw: Draw, trained: Callable[[Any], Any]
    ) -> None:
        self.plan, self.point, self.block, self.trained = plan, point, block, trained
        self.channels, self.favour = draw
        self.cell, self.sounding, self.device = plan.cell, plan.sounding, self.favour.device
        self.count = plan.pilot_count(point)
        shape = (plan.block_trials, plan.num_slots, self.cell.num_subcarriers)
        link = Link.draw(shape, plan.noise_var(point), generator=self._rng(_NOISE), bits=point.bits)
        self.link = link.to(self.device)

    def run(self, methods: list[Method]) -> dict[str, Samples]:
        """The samples of each method."""
        results = {}
        for method in methods:
            wanted = self._wanted_slots(self.plan.scores_one_slot(method))
            # An estimator on the taps gets the channel moved into them, and is scored there.
            block = self if method.kind.whole_band else self._moved
            results[method.name] = (block or self).measure(method, wanted)
        if self.plan.metric == "rate":
            one = all(map(self.plan.scores_one_slot, self.plan.methods))
            truth = _scored(self.channels, self._wanted_slots(one))
            results[PERFECT] = {"rate": self._rate(truth, truth)}
        return results

    def measure(self, method: Method, wanted: Tensor) -> Samples:
        """Of one method on the slots `wanted` [B, T]."""
        return self._score(
            method, self._acquire(method, None if self.sounding.ahead else wanted), wanted
        )

    @cached_property
    def _moved(self) -> "Block | None":
        """This block with a file's channels moved by the delay that their echoed pilots show."""
        if self.cell.source.size is None:
            return None
        y = self.link.up(self.link.down(transmit(self.channels.values, self._theta, True)))
        late = delay_offset(y, self._theta)
        if not late.any():
            return None
        channels = Channels(delayed(self.channels.values, -late[:, None, None]), in_frequency=True)
        return Block(self.plan, self.point, self.block, Draw(channels, self.favour), self.trained)

    def _acquire(self, method: Method, wanted: Tensor | None) -> Acquisition:
        values, told = self.channels.values, self._told
        options = {"in_frequency": self.channels.in_frequency}
        if method.scheme == "joint":
            return joint(method.build(told, wanted), values, self._theta, self.link, **options)
        if method.scheme == "burst":
            return joint(method.kind.build(told), values, self._burst, self.link, **options)
        truth = told.oracle
        if method.scheme == "conventional":
            halved = replace(truth, noise_var=truth.noise_var / 2)
            estimator = method.build(replace(told, truth=halved), wanted)
            return conventional(
                estimator, values, self._theta, self._projection, self.link, **options
            )
        initial, later = self._nested
        power = self.channels.change_power(later.num_taps, 2 * truth.noise_var, later.num_pilots)
        truth = replace(truth, tap_power=power, noise_var=2 * truth.noise_var)
        change = replace(told, truth=truth, fixed_sparsity=self.plan.rivals.change_sparsity)
        adaptive = method.scheme == "adaptive"
        return differential(
            method.build(told),
            values,
            initial,
            later,
            self.link,
            period=self.plan.num_slots if adaptive else self.sounding.period,
            threshold=self.sounding.threshold if adaptive else None,
            change_estimator=method.build(change),
            **options,
        )

    def _score(self, method: Method, acquired: Acquisition, wanted: Tensor) -> Samples:
        found, truth = (
            _scored(x, wanted)
            for x in (self.cell.in_use(self._late(acquired.estimate.band)), self.channels)
        )
        size, weights = self.cell.num_subcarriers, wanted.sum(1) / (self.favour * wanted).sum(1)
        error = truth.squared_error(found, size).sum(1)
        require(error.isfinite().all(), f"method {method.name} returned NaN or infinity")
        samples = {
            "error": (error * weights).tolist(),
            "energy": (truth.energy().sum(1) * weights).tolist(),
            "overhead": (acquired.num_pilots.double().mean(1) / size).tolist(),
        }
        expected = acquired.estimate.error_var
        if expected is not None and method.scheme != "conventional" and not self.sounding.ahead:
            samples["expected"] = ((expected * wanted).sum(1) * weights).tolist()
        if self.plan.stratified:
            samples["weight"] = weights.tolist()
        if self.plan.metric == "rate":
            samples["rate"] = self._rate(found, truth)
        if (subbands := self.sounding.subbands) is not None:
            known, real = (subband_directions(x.response(size), subbands) for x in (found, truth))
            samples["sgcs"] = (sgcs(known, real).mean(1) * weights).tolist()
        return samples

    def _late(self, estimate: Channels) -> Channels:
        """What the base station goes by in each slot, given that its estimates are late."""
        ahead = self.sounding.ahead
        if ahead and self.sounding.predict:
            slots = estimate.response(self.cell.num_subcarriers).unbind(1)
            predictor = ChannelPredictor(self.cell.array, ahead)
            estimate = Channels(torch.stack([*map(predictor.step, slots)], 1), in_frequency=True)
        return replace(estimate, values=estimate.values.roll(ahead, 1)) if ahead else estimate

    def _rate(self, found: Channels, truth: Channels) -> list[float]:
        size, scale = self.cell.num_subcarriers, self.cell.source.power**0.5
        step = max(1, size // _RATE_SUBCARRIERS)
        known, real = (
            x.response(size)[..., ::step].unflatten(0, (-1, self.plan.rivals.users)).transpose(1, 2)
            for x in (found, truth)
        )
        return sum_rate(known / scale, real / scale, self.point.snr).mean(1).tolist()

    def _wanted_slots(self, one: bool) -> Tensor:
        """[B, T]; the users of a group share their slot."""
        plan, slots = self.plan, torch.arange(self.plan.num_slots, device=self.device)
        if one:
            return slots == _anchors(plan, self.block).to(self.device)[:, None]
        return (slots >= plan.sampling.warm_up + plan.sounding.ahead).expand(plan.block_trials, -1)

    @cached_property
    def _told(self) -> Told:
        plan, cell, model = self.plan, self.cell, self.cell.markov
        taps, power = self.channels.taps(cell.num_taps), cell.source.power
        noise_var = self.link.echo_noise_var(cell.num_antennas * power)
        if model is not None:
            correlation = model.correlation
            persistence = correlation * (1 - model.death_probability)
        else:
            lagged = inner(taps[:, 1:], taps[:, :-1], 2).sum() / energy(taps[:, 1:], 2).sum()
            correlation = persistence = float(lagged.nan_to_num(0).clamp(-1, 1))
        tap_power = self.channels.tap_power(cell.num_taps, noise_var, self.count)
        # Nothing here may refer to self: the cycle would keep the block alive.
        paths = partial(_true_paths, plan, self.block)
        truth = Truth(tap_power, noise_var, power / cell.num_taps, correlation, persistence, paths)
        return Told(
            array=cell.array,
            trained=self.trained,
            user_antennas=cell.user_antennas,
            num_users=plan.rivals.users,
            fixed_sparsity=plan.rivals.sparsity,
            weights=plan.rivals.weights,
            truth=truth,
        )

    @cached_property
    def _burst(self) -> Operators:
        size = self.cell.num_subcarriers
        first = min(round(self.sounding.burst * size), size - sum(self.plan.budget.guard))
        counts = burst_counts(self.count, self.plan.num_slots, first)
        return [self._operator(self._pilots(count, t)) for t, count in enumerate(counts)]

    @cached_property
    def _theta(self) -> Operators:
        design = self.plan.design
        if design is not None:
            return self._operator(_unit_power((design.initial or design.pilots)[: self.count]))
        if self.sounding.fresh_pilots:
            return [self._operator(self._pilots(self.count, t)) for t in range(self.plan.num_slots)]
        return self._operator(self._pilots(self.count, 0))

    @cached_property
    def _projection(self) -> PilotOperator:
        sizes = (self.cell.num_subcarriers, self.count, self.cell.num_antennas)
        return self._operator(random_pilots(*sizes, generator=self._rng(_PROJECTION)))

    @cached_property
    def _nested(self) -> tuple[PilotOperator, PilotOperator]:
        design = self.plan.design
        if design is not None and design.initial is not None:
            later = len(design.pilots)
            initial = _unit_power(design.initial, later, self.sounding.period)
        else:
            first, later = nested_counts(
                self.point.overhead, self.cell.num_subcarriers, self.plan.budget
            )
            initial = self._pilots(first, 1, self._pilots(later, 0))
        return self._operator(initial), self._operator(initial[:later])

    def _pilots(self, count: int, slot: int, containing: Pilots | None = None) -> Pilots:
        return random_pilots(
            self.cell.num_subcarriers,
            count,
            self.cell.num_antennas,
            generator=self._rng(_PILOTS, slot),
            symbols=self.sounding.symbols,
            placement=self.sounding.placement,
            guard=self.sounding.guard,
            containing=containing,
            nulls=self.cell.nulls,
        )

    def _operator(self, pilots: Pilots) -> PilotOperator:
        pilots = pilots.to(self.device, torch.complex64)
        return _Sounded(pilots, self.cell.num_taps, self.channels.values)

    def _rng(self, *address: int) -> torch.Generator:
        return seeded(self.plan.sampling.seed, self.block, *address)


class _Sounded(PilotOperator):
    """Remembers the pilots of one channel, which every method of a block asks for."""

    def __init__(self, pilots: Pilots, num_taps: int, channel: Tensor) -> None:
        super().__init__(pilots, num_taps)
        self._channel, self._received = channel, list[Tensor]()

    def __call__(self, h: Tensor) -> Tensor:
        if h is not self._channel:
            return super().__call__(h)
        self._received = self._received or [super().__call__(h)]
        return self._received[0]


def _scored(channels: Channels, wanted: Tensor) -> Channels:
    return replace(channels, values=channels.values[wanted].unflatten(0, (len(wanted), -1)))


def _true_paths(plan: Plan, block: int) -> Paths:
    source: Any = plan.cell.source
    return source.path_statistics(plan.block_trials, seeded(plan.sampling.seed, block, _CHANNELS))


def _unit_power(pilots: Pilots, later: int = 0, period: int = 1) -> Pilots:
    """Scaled to the mean power of random pilots; the first `later` are sent in every slot."""
    power = abs2(pilots.symbols.to(torch.complex128)).mean(1)
    mean = (power.sum() + (period - 1) * power[:later].sum()) / (len(power) + (period - 1) * later)
    return replace(pilots, symbols=pilots.symbols / float(mean.sqrt()))
