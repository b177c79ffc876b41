"""A comparison on single links: which methods, at which points, on how many trials."""

import hashlib
import math
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import TensorStore
from torchcsi.checks import MAX_TRIALS, require, require_range
from torchcsi.comparisons import released_work
from torchcsi.comparisons.options import Sampling
from torchcsi.comparisons.runner.comparison import Comparison
from torchcsi.comparisons.trials import Draw, Trials
from torchcsi.feedback.subbands import Subbands, subband_widths
from torchcsi.io.formats.records import Record, plain
from torchcsi.io.formats.results_file import describe_metrics, usual_cdfs
from torchcsi.metrics.intervals import Interval
from torchcsi.metrics.registry import METRICS, MetricSpec
from torchcsi.metrics.summary import Blocking, Samples
from torchcsi.options import require_known

# The estimators' Gram matrices have L·M² entries, for L taps and M ports. From this size on, one
# process keeps several threads busy, and more processes would only take more memory.
_LARGE_GRAM = 2**20
_MOST_AHEAD = 10  # slots


class _Goal(NamedTuple):
    """A `width` for a confidence interval, and the most blocks of trials to spend on it."""

    width: float
    most_blocks: int


# The goals for the NMSE are ±2 dB and ±0.6 dB; they were chosen, not fitted. Halving a width takes
# four times the trials, so methods that are slow do not aim for the narrow one.
_WIDE = _Goal(width=4.0, most_blocks=12)
_NARROW = _Goal(width=1.2, most_blocks=5)


class Point(NamedTuple):
    """The conditions at one point of a curve.

    Attributes:
        snr: in dB; None where each UE has its own SINR.
        overhead: the pilots' share of the subcarriers.
        bits: with which each real value of an echoed pilot is quantised; None for an analog echo.
        speed: in km/h.
    """

    snr: Any
    overhead: float | None = None
    bits: int | None = None
    speed: float | None = None


class Method(Protocol):
    """One way for the gNB to learn the channel. It must pickle.

    It may also have:
        own: the user's code behind it, as an object or as "file.py:name"; or None.
        reports_cqi: whether the metrics that need a CQI apply to it.
        saved_samples(samples, format_version): its samples from a block that was saved in an older
            format, or None if today's code would give others.
    """

    @property
    def name(self) -> str: ...

    @property
    def slow(self) -> bool: ...

    def describe(self) -> Record:
        """Its entry among the methods of the results; see `io/formats/results_file.py`."""

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        """Its samples at each of the `points`, which differ only in their SNR."""


def spread_anchors(groups: Tensor, block: int, slots: int, generator: torch.Generator) -> Tensor:
    """The anchor slot [B] of each trial, given the number of its group of UEs in `groups` [B].

    The groups' anchors are evenly spaced over the `slots`, from a random start.
    """
    start = int(torch.randint(slots, (), generator=generator))
    num_groups = int(groups[-1]) + 1
    return (start + groups * slots // num_groups) % slots


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """How trials are drawn.

    The trials of a block share their pilots, so intervals are taken over blocks, not over trials.

    Attributes:
        trials: the number in a block.
        first: the number of blocks that every method starts with.
        by_antenna: whether each antenna of a UE is a trial; otherwise each UE is.
        stratified: whether the paper's channel is drawn by importance sampling, which favours rare
            channels with many taps. The trials then carry weights; see `stratified_sample`.
        anchors: picks each trial's anchor slot; see `Draw`.
        stream: numbers that are mixed into the seed, so that commands do not share their draws.
    """

    trials: int
    first: int
    by_antenna: bool = True
    stratified: bool = False
    anchors: Callable[[Tensor, int, int, torch.Generator], Tensor] = spread_anchors
    stream: tuple[int, ...] = ()


def metric_specs(names: list[str]) -> dict[str, MetricSpec]:
    """The registered metrics among `names`. The NMSE is not one: it comes with every estimate."""
    for name in names:
        require_known(name, ["nmse", *METRICS], "unknown metric")
    return {name: METRICS[name] for name in names if name != "nmse"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan(Comparison):
    """Every method at every point of its curves, on the same draws.

    Attributes:
        curves: the points of each plot. A point that is on several curves is measured once.
        metrics: their names. The first decides when the intervals are narrow enough.
        users: how many UEs are served together.
        ahead: slots from an estimate to its use.
        data_subcarriers: those on which a rate is worked out.
    """

    command: str
    description: str
    scenario: Scenario
    methods: list[Method]
    curves: dict[str, list[Point]]
    metrics: list[str]
    sampling: Sampling
    blocks: Blocks
    num_slots: int
    users: int
    subbands: Subbands
    ahead: int = 0
    data_subcarriers: slice

    def __post_init__(self) -> None:
        sampling = self.sampling
        if sampling.trials is not None:
            require_range("trials", sampling.trials, 1, MAX_TRIALS)
        require_range("max_trials", sampling.max_trials, 1, MAX_TRIALS)
        require(sampling.ci_width is None or sampling.ci_width > 0, "ci_width must be positive")
        require_range("seed", sampling.seed, 0)
        require_range("slots", self.num_slots, 1, self.scenario.stored_slots or 10**6)
        require_range("warm_up", sampling.warm_up, 0, self.num_slots - 1)
        slots_after_warm_up = self.num_slots - 1 - sampling.warm_up
        require_range("ahead", self.ahead, 0, min(_MOST_AHEAD, slots_after_warm_up))
        subband_widths(self.subbands, self.scenario.num_subcarriers)  # refuses what does not fit
        with_cqi = all(getattr(method, "reports_cqi", False) for method in self.methods)
        for name, spec in self.metric_specs.items():
            require(with_cqi or not spec.needs_cqi, f"the metric {name} needs feedback with --rank")

    @cached_property
    def points(self) -> list[Point]:
        return list(dict.fromkeys(point for curve in self.curves.values() for point in curve))

    @property
    def metric_specs(self) -> dict[str, MetricSpec]:
        return metric_specs(self.metrics)

    @property
    def trials_per_user(self) -> int:
        return self.scenario.user_antennas if self.blocks.by_antenna else 1

    @property
    def num_channels(self) -> int | None:
        """How many trials a file has before they repeat; None for a model."""
        size = self.scenario.source.size
        return None if size is None else size * self.trials_per_user

    def methods_at(self, point: Point) -> list[Method]:
        """The methods of the curves that pass through the point."""
        curves_here = {name for name, curve in self.curves.items() if point in curve}
        methods = []
        for method in self.methods:
            its_curves = method.describe().get("curves", curves_here)  # by default it is on all
            if curves_here.intersection(its_curves):
                methods.append(method)
        return methods

    def _method(self, name: str) -> Method | None:
        return next((method for method in self.methods if method.name == name), None)

    # How the runner does the work.

    def first_blocks(self) -> list[dict[str, int]]:
        return [
            {method.name: self.blocks.first for method in self.methods_at(point)}
            for point in self.points
        ]

    def draw_key(self, point: int) -> Hashable:
        return self.points[point].speed

    def draw(self, block: int, point: int, device: torch.device) -> Draw:
        return Draw.of(self, block, self.points[point].speed, device)

    def task_key(self, point: int, method: str) -> Hashable:
        """All methods share the pilots, and all SNRs can run as one batch."""
        return self.points[point]._replace(snr=None)

    def start_task(self, drawn: Draw) -> Trials:
        return Trials(self, drawn)

    def measure(self, drawn: Trials, method: str, points: list[int]) -> list[Samples]:
        found = self._method(method)
        assert found is not None
        return found.measure(drawn, [self.points[number] for number in points])

    def suitable_processes(self) -> int:
        gram_entries = self.scenario.num_taps * self.scenario.num_antennas**2
        return 1 if gram_entries >= _LARGE_GRAM else super().suitable_processes()

    # When to add trials.

    def blocks_needed(self, samples: dict[str, Samples], blocks: dict[str, int]) -> dict[str, int]:
        """A method whose interval misses a goal gets a third more blocks, within that goal's limit.

        The goal is `ci_width` if it is given. Otherwise only a sweep of the NMSE on a model has
        goals, and only if the number of trials was left open.
        """
        metric = self.metrics[0]
        automatic = self.sampling.trials is None and metric == "nmse" and not self.num_channels
        if self.sampling.ci_width is None and not automatic:
            return blocks
        grouped = metric in METRICS and METRICS[metric].grouped
        blocking = Blocking(self.blocks.trials, self.num_channels, self.users if grouped else 1)
        intervals = {name: blocking.of(found, metric) for name, found in samples.items()}

        needed = {}
        for name, count in blocks.items():
            width = intervals[name].width
            most_blocks = count
            for goal in self._goals(name, intervals):
                if width > goal.width or math.isnan(width):
                    most_blocks = max(most_blocks, goal.most_blocks)
            a_third_more = count + max(1, count // 3)
            needed[name] = min(a_third_more, most_blocks)
        return needed

    def _goals(self, name: str, intervals: dict[str, Interval]) -> list[_Goal]:
        if self.sampling.ci_width is not None:
            return [_Goal(self.sampling.ci_width, self.sampling.max_trials // self.blocks.trials)]
        # More trials can change a conclusion only while another estimator's interval overlaps.
        estimator = name.partition("@")[0]
        rivals = [x for rival, x in intervals.items() if rival.partition("@")[0] != estimator]
        if rivals and not any(intervals[name].overlaps(rival) for rival in rivals):
            return []
        is_slow = any(method.slow for method in self.methods if method.name == name)
        return [_WIDE] if is_slow else [_WIDE, _NARROW]

    # How saved work is resumed.

    def identity(self) -> Record:
        """Identifies channels that no setting names: a tensor, or a model given as an object."""
        store = self.scenario.store
        if isinstance(store, TensorStore):
            stored = store.response.resolve_conj().numpy().tobytes()
            draw = hashlib.sha256(stored).hexdigest()[:12]
        else:
            draw = repr(self.scenario.markov)
        # The version of TR 38.901 is a setting, and older formats did not have it in the name.
        cell = re.sub(r" \(TR 38\.901 V[\d.]+\)", "", self.scenario.description)
        return {"cell": cell, "draw": draw}

    def user_code(self) -> dict[str, Any]:
        found = {}
        for method in self.methods:
            description = method.describe()
            own = getattr(method, "own", None)
            if own is not None:
                found[method.name] = own
            elif "columns" in description and "kind" in description:
                # One of our codecs. A resumed run may put another one behind the same label.
                found[method.name] = description["kind"]
        return found

    def resuming(self, format_version: int, settings: Record) -> "Plan":
        if format_version == 1:
            return released_work.with_draws_of_format_1(self, settings["trials"])
        return self

    def saved_samples(
        self, point: int, samples: dict[str, Samples], format_version: int
    ) -> dict[str, Samples]:
        if not released_work.has_the_same_channels(self, point, format_version):
            return {}
        usable = {}
        for name, saved in samples.items():
            method = self._method(name)
            kept: Samples | None = saved
            if method is not None and hasattr(method, "saved_samples"):
                kept = method.saved_samples(saved, format_version)
            if kept is not None:
                usable[name] = kept
        return usable

    # The results.

    def record(self, samples: list[dict[str, Samples]]) -> Record:
        if samples:
            # Only estimators record the channels' energy.
            energy = samples[0][self.methods[0].name].get("energy", [1])
            require(any(energy), "all the channels scored are zero; check the file and its --axes")
        metrics = describe_metrics(self.metrics, self.users)
        curves = {name: list(map(self.points.index, curve)) for name, curve in self.curves.items()}
        points = [
            point._asdict() | {"samples": found}
            for point, found in zip(self.points, samples, strict=True)
        ]
        return {
            "description": self.description,
            "notes": list(self.scenario.notes),
            "seed": self.sampling.seed,
            "num_subcarriers": self.scenario.num_subcarriers,
            "num_channels": self.num_channels,
            "block_trials": self.blocks.trials,
            "slots": self.num_slots,
            "scored_slots": "all",
            "users": self.users,
            "metrics": metrics,
            "cdfs": usual_cdfs(self.command, metrics),
            "methods": {method.name: plain(method.describe()) for method in self.methods},
            "curves": curves,
            "points": points,
        }
