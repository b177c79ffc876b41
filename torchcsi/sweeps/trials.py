"""One block of Monte Carlo trials at one point: every method on the same draws."""

from dataclasses import replace
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from torchcsi.channels.source import Channels
from torchcsi.checks import require
from torchcsi.sweeps.methods import Method, Told
from torchcsi.sweeps.plan import Plan, Point
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.schemes import Acquisition, conventional, differential, joint
from torchcsi.metrics.rate import sum_rate
from torchcsi.sensing.operator import Operators, PilotOperator
from torchcsi.sensing.pilots import Pilots, random_pilots
from torchcsi.tensors import abs2, energy, inner, seeded

Samples = dict[str, list[float]]
"""Per-trial values by name: "error", "energy" and "overhead", and per group of users "rate"."""

Unit = tuple[int, int]
"""A point's number and a block's number."""

Finished = dict[Unit, dict[str, Samples]]

PERFECT = "perfect"
_CHANNELS, _NOISE, _PILOTS, _PROJECTION = range(4)
_RATE_SUBCARRIERS = 128


def draw_channels(plan: Plan, block: int) -> Channels:
    """The channels of a block, on the CPU; all points share them."""
    count, generator = plan.block_trials, seeded(plan.settings.seed, block, _CHANNELS)
    return plan.setup.source.draw(block * count, count, plan.num_slots, generator)


class BlockRunner:
    """Runs units, and keeps the channels of the latest block for its other points."""

    def __init__(self, plan: Plan, device: torch.device) -> None:
        self.plan = plan
        self._channels = lru_cache(maxsize=1)(lambda block: draw_channels(plan, block).to(device))

    def run(self, units: list[Unit]) -> Finished:
        plan = self.plan
        return {
            (point, block): Block(plan, plan.points[point], block, self._channels(block)).run()
            for point, block in units
        }


class Block:
    """Draws are addressed by the seed and the block, so any worker makes the same ones."""

    def __init__(self, plan: Plan, point: Point, block: int, channels: Channels) -> None:
        self.plan, self.point, self.block, self.channels = plan, point, block, channels
        self.setup, self.settings, self.device = plan.setup, plan.settings, channels.values.device
        self.count = self.setup.pilot_count(point.overhead)
        shape = (plan.block_trials, plan.num_slots, self.setup.num_subcarriers)
        link = Link.draw(shape, plan.noise_var(point), generator=self._rng(_NOISE), bits=point.bits)
        self.link = link.to(self.device)
        self.wanted = self._wanted_slots()

    def run(self) -> dict[str, Samples]:
        """The samples of each method."""
        results = {m.name: self._score(m, self._acquire(m)) for m in self.plan.methods}
        if self.plan.command == "rate":
            results[PERFECT] = {"rate": self._rate(self._truth)}
        return results

    def _acquire(self, method: Method) -> Acquisition:
        values, told = self.channels.values, self._told
        options = {"in_frequency": self.channels.in_frequency}
        if method.scheme == "joint":
            return joint(method.build(told, self.wanted), values, self._theta, self.link, **options)
        if method.scheme == "conventional":
            estimator = method.build(replace(told, noise_var=told.noise_var / 2), self.wanted)
            return conventional(
                estimator, values, self._theta, self._projection, self.link, **options
            )
        initial, later = self._nested
        power = self.channels.change_power(later.num_taps, 2 * told.noise_var, later.num_pilots)
        change = replace(
            told,
            tap_power=power,
            noise_var=2 * told.noise_var,
            fixed_sparsity=self.settings.change_sparsity,
        )
        adaptive = method.scheme == "adaptive"
        return differential(
            method.build(told),
            values,
            initial,
            later,
            self.link,
            period=self.plan.num_slots if adaptive else self.settings.period,
            threshold=self.settings.threshold if adaptive else None,
            change_estimator=method.build(change),
            **options,
        )

    def _score(self, method: Method, acquired: Acquisition) -> Samples:
        band, truth, size = acquired.estimate.band, self._truth, self.setup.num_subcarriers
        found = replace(band, values=self._scored(band.values))
        error = truth.squared_error(found, size).sum(1)
        require(error.isfinite().all(), f"method {method.name} returned NaN or infinity")
        samples = {
            "error": error.tolist(),
            "energy": truth.energy().sum(1).tolist(),
            "overhead": (acquired.num_pilots.double().mean(1) / size).tolist(),
        }
        return {**samples, "rate": self._rate(found)} if self.plan.command == "rate" else samples

    def _rate(self, found: Channels) -> list[float]:
        size, scale = self.setup.num_subcarriers, self.setup.source.power**0.5
        step = max(1, size // _RATE_SUBCARRIERS)
        known, real = (
            x.response(size)[..., ::step].unflatten(0, (-1, self.settings.users)).transpose(1, 2)
            for x in (found, self._truth)
        )
        return sum_rate(known / scale, real / scale, self.point.snr).mean(1).tolist()

    def _wanted_slots(self) -> Tensor:
        """[B, T]; the users of a group share their slot."""
        trials, first = self.plan.block_trials, self.settings.warm_up
        slots = torch.arange(self.plan.num_slots, device=self.device)
        if not self.plan.scores_one_slot:
            return (slots >= first).expand(trials, -1)
        trial = self.block * trials + torch.arange(trials, device=self.device)
        return slots == (first + trial // self.settings.users % (len(slots) - first))[:, None]

    def _scored(self, values: Tensor) -> Tensor:
        return values[self.wanted].unflatten(0, (len(values), -1))

    @cached_property
    def _truth(self) -> Channels:
        return replace(self.channels, values=self._scored(self.channels.values))

    @cached_property
    def _told(self) -> Told:
        plan, setup, model = self.plan, self.setup, self.setup.markov
        taps, power = self.channels.taps(setup.num_taps), setup.source.power
        noise_var = self.link.echo_noise_var(setup.num_antennas * power)
        if model is not None:
            correlation = model.correlation
            persistence = correlation * (1 - model.death_probability)
        else:
            lagged = inner(taps[:, 1:], taps[:, :-1], 2).sum() / energy(taps[:, 1:], 2).sum()
            correlation = persistence = float(lagged.nan_to_num(0).clamp(-1, 1))
        return Told(
            self.channels.tap_power(setup.num_taps, noise_var, self.count),
            noise_var,
            power / setup.num_taps,
            correlation,
            persistence,
            self.settings.sparsity,
            setup.num_antennas,
            self.settings.users,
            lambda: plan.learned_lmmse,  # through self, a cycle would keep the block alive
        )

    @cached_property
    def _theta(self) -> Operators:
        design = self.plan.design
        if design is not None:
            return self._operator(_unit_power((design.initial or design.pilots)[: self.count]))
        if self.settings.fresh_pilots:
            return [self._operator(self._pilots(self.count, t)) for t in range(self.plan.num_slots)]
        return self._operator(self._pilots(self.count, 0))

    @cached_property
    def _projection(self) -> PilotOperator:
        sizes = (self.setup.num_subcarriers, self.count, self.setup.num_antennas)
        return self._operator(random_pilots(*sizes, generator=self._rng(_PROJECTION)))

    @cached_property
    def _nested(self) -> tuple[PilotOperator, PilotOperator]:
        design = self.plan.design
        if design is not None and design.initial is not None:
            later = len(design.pilots)
            initial = _unit_power(design.initial, later, self.settings.period)
        else:
            first, later = self.setup.nested_counts(self.point.overhead)
            initial = self._pilots(first, 1, self._pilots(later, 0))
        return self._operator(initial), self._operator(initial[:later])

    def _pilots(self, count: int, slot: int, containing: Pilots | None = None) -> Pilots:
        return random_pilots(
            self.setup.num_subcarriers,
            count,
            self.setup.num_antennas,
            generator=self._rng(_PILOTS, slot),
            symbols=self.settings.symbols,
            placement=self.settings.placement,
            guard=self.settings.guard,
            containing=containing,
        )

    def _operator(self, pilots: Pilots) -> PilotOperator:
        return PilotOperator(pilots.to(self.device, torch.complex64), self.setup.num_taps)

    def _rng(self, *address: int) -> torch.Generator:
        return seeded(self.settings.seed, self.block, *address)


def _unit_power(pilots: Pilots, later: int = 0, period: int = 1) -> Pilots:
    """Scaled to the mean power of random pilots; the first `later` are sent in every slot."""
    power = abs2(pilots.symbols.to(torch.complex128)).mean(1)
    mean = (power.sum() + (period - 1) * power[:later].sum()) / (len(power) + (period - 1) * later)
    return replace(pilots, symbols=pilots.symbols / float(mean.sqrt()))
