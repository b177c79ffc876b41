"""An estimator, by name or the user's own, under one of the paper's schemes, as a method."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.source import Channels
from torchcsi.checks import require
from torchcsi.comparisons.estimators.air import Air
from torchcsi.comparisons.estimators.options import LinkOptions, MethodOptions
from torchcsi.comparisons.runner.plan import Point
from torchcsi.comparisons.runner.trials import Trials, scored
from torchcsi.estimators.auto import RecoveryWarning
from torchcsi.estimators.base import Estimate, Estimator, combine
from torchcsi.estimators.prediction import predict_slots
from torchcsi.estimators.registry import ESTIMATORS, EstimatorSpec
from torchcsi.estimators.side_information import SideInformation, Truth
from torchcsi.feedback.echo.schemes import Acquisition, conventional, differential, joint
from torchcsi.io.formats.design import Design
from torchcsi.io.formats.records import Record
from torchcsi.metrics.summary import Samples
from torchcsi.plugins import imported
from torchcsi.sensing.operator import Operators, slot_operator

SCHEMES = ("joint", "conventional", "differential", "adaptive", "burst")

_BATCH_ENTRIES = 2**23  # of the channels of several points that run at once: 64 MiB


@dataclass(frozen=True)
class Setup:
    """What the estimators of a comparison share. `training` gives responses [n, M, N]."""

    link: LinkOptions
    options: MethodOptions
    training: Callable[[], Tensor] | None = None
    _trained: dict[Any, Any] = field(default_factory=dict)

    def trained(self, kind: Any) -> Any:
        if kind not in self._trained:
            self._trained[kind] = kind(self.training and self.training())
        return self._trained[kind]


@dataclass(frozen=True)
class EstimatorMethod:
    """`function` is the user's own, as an object. Blocks take turns at any pilot `designs`."""

    estimator: str
    scheme: str
    setup: Setup
    function: Callable[..., Any] | None = None
    designs: Sequence[Design] = ()
    label: str | None = None

    def __post_init__(self) -> None:
        scheme, spec = self.scheme, self.spec
        require(scheme in SCHEMES, f"unknown scheme {scheme!r}; known: {', '.join(SCHEMES)}")
        built_in = spec in ESTIMATORS.values()
        require(
            not (self.nested and built_in and (spec.needs != "slot" or spec.trained)),
            f"{self.estimator} cannot recover a change, as the {scheme} scheme needs",
        )
        require(
            scheme != "burst" or spec.needs == "past",
            "the burst scheme is for estimators that stream, such as tracker and angle-delay",
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "spec"}

    @cached_property
    def spec(self) -> EstimatorSpec:
        name, function = self.estimator, self.function
        if function is None and name in ESTIMATORS:
            return ESTIMATORS[name]
        if function is None:
            known = f"known: {', '.join(ESTIMATORS)}, or file.py:function"
            require(":" in name, f"unknown method {name!r}; {known}")
            name, function = name.rsplit(":", 1)[1], imported(name)
        own = _checked(self.estimator, function)
        return EstimatorSpec(name, lambda known: own, "all")

    @property
    def name(self) -> str:
        plain = self.estimator if self.scheme == "joint" else f"{self.estimator}@{self.scheme}"
        return self.label or plain

    @property
    def slow(self) -> bool:
        return self.spec.slow

    @property
    def nested(self) -> bool:
        """Whether the scheme uses Ω⁰ ⊃ Ω."""
        return self.scheme in ("differential", "adaptive")

    def describe(self) -> Record:
        return {"label": self.label or f"{self.spec.label}, {self.scheme}", "scheme": self.scheme}

    def scores_one_slot(self, choice: str) -> bool:
        pursuit = self.slow and self.spec.needs == "slot" and not self.setup.link.ahead
        return choice == "one" or (choice == "auto" and pursuit)

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        """The samples are "error", "energy" and "overhead" for each trial, and the metrics'.

        "expected" is the error that the estimator reported of itself. Stratified trials also have
        a "weight", by which their other samples are already multiplied.
        """
        count, samples = trials.plan.blocks.trials, []
        step = max(1, _BATCH_ENTRIES // trials.channels.values.numel()) if self.spec.batched else 1
        design = self.designs[trials.block % len(self.designs)] if self.designs else None
        slots = scored_slots(trials, self.scores_one_slot(trials.plan.sampling.score_slots))
        for start in range(0, len(points), step):
            batch = points[start : start + step]
            air = Air(trials, batch, self.setup.link, design)
            if trials.scenario.store is not None and not self.spec.whole_band:
                air.move_into_the_taps()
            acquired = self._acquire(air, slots.repeat(len(batch), 1))
            for number, point in enumerate(batch):
                rows = slice(number * count, (number + 1) * count)
                samples.append(self._score(air, point, acquired, rows, slots))
        return samples

    def _acquire(self, air: Air, wanted: Tensor) -> Acquisition:
        values, link, truth, options = air.channels.values, air.link, air.truth(), self.setup.link
        domain: Record = {"in_frequency": air.channels.in_frequency}
        if self.scheme == "burst":
            return joint(
                self.spec.build(self._known(air, truth)), values, air.burst(), link, **domain
            )
        needed = torch.ones_like(wanted)
        if self.spec.needs != "all" and not options.ahead and not self.nested:
            needed = wanted.flip(1).cumsum(1).flip(1) > 0 if self.spec.needs == "past" else wanted
        if self.scheme == "joint":
            return joint(self._build(air, truth, needed), values, air.pilots(), link, **domain)
        if self.scheme == "conventional":
            estimator = self._build(air, replace(truth, noise_var=truth.noise_var / 2), needed)
            return conventional(estimator, values, air.pilots(), air.projection(), link, **domain)
        adaptive = self.scheme == "adaptive"
        return differential(
            self._build(air, truth, needed),
            values,
            *air.nested(),
            link,
            period=air.num_slots if adaptive else options.period,
            threshold=options.threshold if adaptive else None,
            change_estimator=self._build(air, air.truth(change=True), needed, change=True),
            **domain,
        )

    def _known(self, air: Air, truth: Truth, change: bool = False) -> SideInformation:
        options = self.setup.options
        return SideInformation(
            array=air.scenario.array,
            trained=self.setup.trained,
            user_antennas=air.scenario.user_antennas,
            num_users=options.users,
            fixed_sparsity=options.change_sparsity if change else options.sparsity,
            weights=options.weights,
            truth=truth,
        )

    def _build(self, air: Air, truth: Truth, needed: Tensor, change: bool = False) -> Estimator:
        """The estimator. It gets zeros, which cost little, in the slots not `needed` [B, T]."""
        truth = replace(truth, tap_power=truth.tap_power * needed[..., None])
        estimator, antennas = (
            self.spec.build(self._known(air, truth, change)),
            air.scenario.user_antennas,
        )

        def estimate(y: Tensor, theta: Operators) -> Estimate:
            y = y * needed[..., None]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RecoveryWarning)  # the score says as much
                if antennas > 1 and hasattr(estimator, "user_antennas"):
                    found = estimator(y.unflatten(0, (-1, antennas)), theta)
                    return combine([found], lambda one: one[0].flatten(0, 1))
                return estimator(y, theta)

        return estimate

    def _score(
        self, air: Air, point: Point, acquired: Acquisition, rows: slice, slots: Tensor
    ) -> Samples:
        trials, scenario, options = air.trials, air.scenario, self.setup.link
        size, estimate = (
            scenario.num_subcarriers,
            combine([acquired.estimate], lambda x: x[0][rows]),
        )
        used = estimate.band
        if options.ahead and options.predict:
            used = Channels(predict_slots(used.response(size), scenario.array, options.ahead), True)
        if options.ahead:
            used = replace(used, values=used.values.roll(options.ahead, 1))
        found = scored(scenario.in_use(used), slots)
        truth = scored(replace(air.channels, values=air.channels.values[rows]), slots)
        weights = slots.sum(1) / (trials.favour * slots).sum(1)
        error, pilots = truth.squared_error(found, size), acquired.num_pilots[rows].double().mean(1)
        require(error.isfinite().all(), f"method {self.name} returned NaN or infinity")
        samples = {
            "error": (error.sum((1, 2)) * weights).tolist(),
            "energy": (truth.energy().sum((1, 2)) * weights).tolist(),
            "overhead": (pilots / size).tolist(),
        }
        if estimate.error_var is not None and self.scheme != "conventional" and not options.ahead:
            samples["expected"] = ((estimate.error_var * slots).sum(1) * weights).tolist()
        if trials.plan.blocks.stratified:
            samples["weight"] = weights.tolist()
        outcome = trials.outcome(point, truth, float(pilots.mean()), estimate=found)
        return samples | trials.score(outcome, weights)


@dataclass(frozen=True)
class PerfectKnowledge:
    """The bound on a rate: the station knows the channel, and spends no pilots."""

    one_slot: bool

    name, slow = "perfect", False

    def describe(self) -> Record:
        return {"label": "Perfect CSIT (oracle)", "scheme": "joint"}

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        truth = scored(trials.channels.by_antenna(), scored_slots(trials, self.one_slot))
        return [trials.score(trials.outcome(x, truth, 0, estimate=truth)) for x in points]


def scored_slots(trials: Trials, one: bool) -> Tensor:
    """[trials, T]: each trial's anchor, or all slots after the warm-up."""
    plan, slots = trials.plan, torch.arange(trials.plan.num_slots, device=trials.device)
    if one:
        return slots == trials.anchors[:, None]
    return (slots >= plan.sampling.warm_up + plan.ahead).expand(plan.blocks.trials, -1)


def _checked(name: str, function: Callable[..., Any]) -> Estimator:
    require(callable(function), f"method {name!r} must be a function of (y, theta)")

    def estimate(y: Tensor, theta: Operators) -> Estimate:
        result, first = function(y, theta), slot_operator(theta, 0)
        result = Estimate(result) if isinstance(result, Tensor) else result
        shape = (*y.shape[:-1], first.num_antennas, first.num_taps)
        require(
            isinstance(result, Estimate) and result.channel.shape == shape,
            f"method {name!r} must return an Estimate or taps of shape {list(shape)}",
        )
        return result

    return estimate
