"""A curve of `nmse` or `rate`: one estimator under one of the paper's schemes.

Estimators take all the slots of a block as one batch, which is far quicker than the slot-by-slot
simulator of `link/`. They can, because no pilots here depend on an earlier report.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.comparisons.estimators.batch import Batch
from torchcsi.comparisons.estimators.options import LinkOptions, MethodOptions
from torchcsi.comparisons.estimators.oracle import truth_of_change, truth_of_channel
from torchcsi.comparisons.estimators.scoring import score, scored_slots
from torchcsi.comparisons.plan import Point
from torchcsi.comparisons.trials import Trials
from torchcsi.devices import batch_bytes
from torchcsi.estimators.auto import RecoveryWarning
from torchcsi.estimators.base import Estimate, Estimator, combine
from torchcsi.estimators.registry import ESTIMATORS, EstimatorSpec
from torchcsi.estimators.side_information import SideInformation, Truth
from torchcsi.feedback.echo.differential import differential
from torchcsi.feedback.echo.schemes import Acquisition, conventional, joint
from torchcsi.io.formats.design import Design
from torchcsi.io.formats.records import Record
from torchcsi.metrics.summary import Samples
from torchcsi.plugins import imported
from torchcsi.sensing.operator import Operators, slot_operator

ECHO_SCHEMES = ("joint", "conventional", "differential", "adaptive", "burst")
"""The paper's three schemes, and two variants.

"adaptive" is the differential scheme with an initial slot whenever the estimate no longer fits.
"burst" is the joint scheme with more pilots in the first slot and fewer in the others.
"""


@dataclass(frozen=True)
class Setup:
    """What the estimators of a comparison share.

    Attributes:
        training: gives responses [channels, M, N] for the estimators that learn before they run.
    """

    link: LinkOptions
    options: MethodOptions
    training: Callable[[], Tensor] | None = None
    _trained: dict[Any, Any] = field(default_factory=dict)

    def trained(self, kind: Any) -> Any:
        """The estimator of class `kind`, trained once for all blocks."""
        if kind not in self._trained:
            assert self.training is not None
            self._trained[kind] = kind(self.training())
        return self._trained[kind]


@dataclass(frozen=True)
class EstimatorMethod:
    """What the runner measures on each block of trials.

    Attributes:
        estimator: a registered name, "file.py:function", or the name of `function`.
        scheme: one of `ECHO_SCHEMES`.
        function: the user's own estimator, if it was given as an object.
        designs: pilots in place of random ones. The blocks take turns at them.
        label: in place of the name that the estimator and the scheme give.
    """

    estimator: str
    scheme: str
    setup: Setup
    function: Callable[..., Any] | None = None
    designs: Sequence[Design] = ()
    label: str | None = None

    def __post_init__(self) -> None:
        require(
            self.scheme in ECHO_SCHEMES,
            f"unknown scheme {self.scheme!r}; known: {', '.join(ECHO_SCHEMES)}",
        )
        streams = self.spec.needs == "past"
        require(
            streams or self.scheme != "burst",
            "the burst scheme is for estimators that stream, such as tracker and angle-delay",
        )

    def __getstate__(self) -> dict[str, Any]:
        # The spec holds functions that do not pickle, so each worker looks it up again.
        return {name: value for name, value in vars(self).items() if name != "spec"}

    @cached_property
    def spec(self) -> EstimatorSpec:
        name = self.estimator
        function = self.function
        if function is None and name in ESTIMATORS:
            return ESTIMATORS[name]
        if function is None:
            known = ", ".join(ESTIMATORS)
            require(":" in name, f"unknown method {name!r}; known: {known}, or file.py:function")
            function = imported(name)
            name = name.rsplit(":", 1)[1]
        estimator = checking_its_output(self.estimator, function)
        return EstimatorSpec(name, lambda known: estimator, needs="all")

    @property
    def name(self) -> str:
        plain = self.estimator if self.scheme == "joint" else f"{self.estimator}@{self.scheme}"
        return self.label or plain

    @property
    def own(self) -> Any:
        """The user's code, so that a resumed run notices when it has changed."""
        return self.function or (self.estimator if ":" in self.estimator else None)

    @property
    def slow(self) -> bool:
        return self.spec.slow

    @property
    def nested(self) -> bool:
        """Whether the scheme has initial slots, whose pilots Ω⁰ contain the others' pilots Ω."""
        return self.scheme in ("differential", "adaptive")

    def saved_samples(self, samples: Samples, format_version: int) -> Samples | None:
        """Its samples from a block that was saved in that format, or None if they would differ."""
        is_bayesian = self.estimator in ("angle-delay", "learned", "auto")
        # The differential scheme used to drop the response that a user's estimator may return.
        has_changed = is_bayesian or (self.own is not None and self.nested)
        return None if has_changed and format_version < 4 else samples

    def describe(self) -> Record:
        return {"label": self.label or f"{self.spec.label}, {self.scheme}", "scheme": self.scheme}

    def scores_one_slot(self, choice: str) -> bool:
        """Under "auto", a slow estimator without memory is run on one slot of each trial."""
        if choice != "auto":
            return choice == "one"
        return self.slow and self.spec.needs == "slot" and not self.setup.link.ahead

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        """Its samples at each of the `points`, as `scoring.score` describes them."""
        design = self.designs[trials.block % len(self.designs)] if self.designs else None
        slots = scored_slots(trials, self.scores_one_slot(trials.plan.sampling.score_slots))
        at_once = 1
        if self.spec.batched:
            at_once = max(1, batch_bytes(trials.device) // trials.channels.values.nbytes)

        samples = []
        for start in range(0, len(points), at_once):
            some_points = points[start : start + at_once]
            batch = Batch(trials, some_points, self.setup.link, design)
            if trials.scenario.store is not None and not self.spec.whole_band:
                batch.move_into_the_taps()
            acquired = self._acquire(batch, slots.repeat(len(some_points), 1))
            for number, point in enumerate(some_points):
                rows = slice(number * len(slots), (number + 1) * len(slots))
                channels = replace(batch.channels, values=batch.channels.values[rows])
                part = _rows_of(acquired, rows)
                samples.append(
                    score(self.name, part, channels, slots, trials, point, self.setup.link)
                )
        return samples

    def _acquire(self, batch: Batch, scored: Tensor) -> Acquisition:
        """Run the scheme. Only the slots `scored` [B, T] must come out right."""
        channel = batch.channels.values
        in_frequency = batch.channels.in_frequency
        truth = truth_of_channel(batch)
        needed = self._needed_slots(scored)

        if self.scheme == "burst":
            estimator = self.spec.build(self._side_information(batch, truth))
            pilots = batch.burst_pilots()
            return joint(estimator, channel, pilots, batch.link, in_frequency=in_frequency)

        if self.scheme == "joint":
            estimator = self._build(batch, truth, needed)
            return joint(estimator, channel, batch.pilots(), batch.link, in_frequency=in_frequency)

        if self.scheme == "conventional":
            # Each of its two estimates meets the noise of one direction only.
            estimator = self._build(batch, replace(truth, noise_var=truth.noise_var / 2), needed)
            acquired = conventional(
                estimator,
                channel,
                batch.pilots(),
                batch.projection(),
                batch.link,
                in_frequency=in_frequency,
            )
            # The gNB's own figure for its error leaves out the UE's, so it is not reported.
            return acquired._replace(estimate=replace(acquired.estimate, error_var=None))

        adaptive = self.scheme == "adaptive"
        initial, later = batch.nested_pilots()
        return differential(
            self._build(batch, truth, needed),
            channel,
            initial,
            later,
            batch.link,
            period=batch.num_slots if adaptive else self.setup.link.period,
            threshold=self.setup.link.threshold if adaptive else None,
            change_estimator=self._build(batch, truth_of_change(batch), needed, of_change=True),
            in_frequency=in_frequency,
        )

    def _needed_slots(self, scored: Tensor) -> Tensor:
        """[B, T]: the slots on which the estimates of the `scored` ones depend."""
        if self.spec.needs == "all" or self.setup.link.ahead or self.nested:
            return torch.ones_like(scored)
        if self.spec.needs == "past":
            num_scored_from_here = scored.flip(1).cumsum(1).flip(1)
            return num_scored_from_here > 0
        return scored

    def _side_information(
        self, batch: Batch, truth: Truth, of_change: bool = False
    ) -> SideInformation:
        options = self.setup.options
        return SideInformation(
            array=batch.scenario.array,
            trained=self.setup.trained,
            user_antennas=batch.scenario.user_antennas,
            num_users=options.users,
            fixed_sparsity=options.change_sparsity if of_change else options.sparsity,
            weights=options.weights,
            truth=truth,
        )

    def _build(
        self, batch: Batch, truth: Truth, needed: Tensor, of_change: bool = False
    ) -> Estimator:
        """The estimator. It gets zeros, which cost little, in the slots not `needed` [B, T]."""
        truth = replace(truth, tap_power=truth.tap_power * needed[..., None])
        estimator = self.spec.build(self._side_information(batch, truth, of_change))
        antennas = batch.scenario.user_antennas
        joins_antennas = antennas > 1 and hasattr(estimator, "user_antennas")

        def estimate(y: Tensor, theta: Operators) -> Estimate:
            y = y * needed[..., None]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RecoveryWarning)  # the score says as much
                if not joins_antennas:
                    return estimator(y, theta)
                by_ue = estimator(y.unflatten(0, (-1, antennas)), theta)
                return combine([by_ue], lambda fields: fields[0].flatten(0, 1))

        return estimate


def _rows_of(acquired: Acquisition, rows: slice) -> Acquisition:
    estimate = combine([acquired.estimate], lambda fields: fields[0][rows])
    return Acquisition(estimate, acquired.num_pilots[rows])


def checking_its_output(name: str, function: Callable[..., Any]) -> Estimator:
    """A user's `function` of (y, theta) as an estimator, with a clear error for a wrong shape."""
    require(callable(function), f"method {name!r} must be a function of (y, theta)")

    def estimate(y: Tensor, theta: Operators) -> Estimate:
        result = function(y, theta)
        if isinstance(result, Tensor):
            result = Estimate(result)
        operator = slot_operator(theta, 0)
        shape = (*y.shape[:-1], operator.num_antennas, operator.num_taps)
        require(
            isinstance(result, Estimate) and result.channel.shape == shape,
            f"method {name!r} must return an Estimate or taps of shape {list(shape)}",
        )
        return result

    return estimate
