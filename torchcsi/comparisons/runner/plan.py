"""What a comparison will measure: which methods, at which points, on how many trials."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import torch
from torch import Tensor

from torchcsi.channels.scenario import Scenario
from torchcsi.checks import MAX_TRIALS, require, require_range
from torchcsi.comparisons.runner.options import Sampling
from torchcsi.feedback.subbands import Subbands, subband_widths
from torchcsi.io.formats.records import Record
from torchcsi.metrics.registry import METRICS, MetricSpec
from torchcsi.metrics.summary import Blocking, Samples
from torchcsi.options import require_known

if TYPE_CHECKING:
    from torchcsi.comparisons.runner.trials import Trials

# A width in dB, and the most blocks to spend on reaching it. Halving a width takes four times the
# trials, so only quick methods aim for the narrow one.
_WIDE, _NARROW = (4.0, 12), (1.2, 5)


class Point(NamedTuple):
    """SNR in dB, overhead as a fraction, bits a real value (None is analog), and km/h."""

    snr: float
    overhead: float | None = None
    bits: int | None = None
    speed: float | None = None


class Method(Protocol):
    """One way for the base station to learn the channel. It must pickle."""

    @property
    def name(self) -> str: ...

    @property
    def slow(self) -> bool: ...

    def describe(self) -> Record:
        """Its label and scheme, and any "reference" method and "curves" that it is limited to."""

    def measure(self, trials: "Trials", points: list[Point]) -> list[Samples]:
        """Its samples at each of the `points`, which differ only in their SNR."""


def spread_anchors(groups: Tensor, block: int, slots: int, generator: torch.Generator) -> Tensor:
    """A slot for each trial's group [B], evenly spaced over `slots` from a random start."""
    start = int(torch.randint(slots, (), generator=generator))
    return (start + groups * slots // (int(groups[-1]) + 1)) % slots


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """How trials are drawn. A block shares one draw of the pilots, so intervals count blocks.

    Attributes:
        trials: in a block.
        first: blocks that every method starts with.
        by_antenna: whether each antenna of a user is a trial; else each user is.
        stratified: whether the trials are spread over the numbers of taps, and carry weights.
        anchors: picks the slot on which a trial is stratified, and scored if only one is.
        stream: keeps the draws apart from those of other commands with the same seed.
    """

    trials: int
    first: int
    by_antenna: bool = True
    stratified: bool = False
    anchors: Callable[[Tensor, int, int, torch.Generator], Tensor] = spread_anchors
    stream: tuple[int, ...] = ()


def metric_specs(names: list[str]) -> dict[str, MetricSpec]:
    """The registered metrics among `names`; the NMSE comes with every estimate."""
    for name in names:
        require_known(name, ["nmse", *METRICS], "unknown metric")
    return {name: METRICS[name] for name in names if name != "nmse"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """Every method at every point of its curves, on the same draws.

    Attributes:
        command: names the files.
        metrics: their names; the first decides when intervals are narrow enough.
        users: that are served together.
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
        require_range("trials", 1 if sampling.trials is None else sampling.trials, 1, MAX_TRIALS)
        require_range("max_trials", sampling.max_trials, 1, MAX_TRIALS)
        require(sampling.ci_width is None or sampling.ci_width > 0, "ci_width must be positive")
        require_range("seed", sampling.seed, 0)
        require_range("slots", self.num_slots, 1, self.scenario.stored_slots or 10**6)
        require_range("warm_up", sampling.warm_up, 0, self.num_slots - 1)
        require_range("ahead", self.ahead, 0, min(10, self.num_slots - 1 - sampling.warm_up))
        subband_widths(self.subbands, self.scenario.num_subcarriers)
        with_cqi = all(getattr(method, "reports_cqi", False) for method in self.methods)
        for name, spec in metric_specs(self.metrics).items():
            require(with_cqi or not spec.needs_cqi, f"the metric {name} needs feedback with --rank")

    @cached_property
    def points(self) -> list[Point]:
        return list(dict.fromkeys(point for curve in self.curves.values() for point in curve))

    @property
    def trials_a_user(self) -> int:
        return self.scenario.user_antennas if self.blocks.by_antenna else 1

    @property
    def num_channels(self) -> int | None:
        """How many trials a file has before they repeat."""
        size = self.scenario.source.size
        return size and size * self.trials_a_user

    def methods_at(self, point: Point) -> list[Method]:
        curves = {name for name, curve in self.curves.items() if point in curve}
        return [x for x in self.methods if curves & set(x.describe().get("curves", curves))]

    def blocks_needed(self, samples: dict[str, Samples], blocks: dict[str, int]) -> dict[str, int]:
        """Each method's blocks at a point: a third more than so far, while that is worth it."""
        sampling = self.sampling
        automatic = sampling.trials is None and self.metrics[0] == "nmse" and not self.num_channels
        if sampling.ci_width is None and not automatic:
            return blocks
        metric = self.metrics[0]
        group = self.users if metric in METRICS and METRICS[metric].grouped else 1
        blocking = Blocking(self.blocks.trials, self.num_channels, group)
        intervals = {name: blocking.of(found, metric) for name, found in samples.items()}
        needed = {}
        for method in (x for x in self.methods if x.name in blocks):
            own, count = intervals[method.name], blocks[method.name]
            # More trials can change a conclusion only while another estimator's interval overlaps.
            estimator = method.name.partition("@")[0]
            rivals = [x for key, x in intervals.items() if key.partition("@")[0] != estimator]
            aims = []
            if sampling.ci_width is not None:
                aims = [(sampling.ci_width, sampling.max_trials // self.blocks.trials)]
            elif not rivals or any(map(own.overlaps, rivals)):
                aims = [_WIDE] if method.slow else [_WIDE, _NARROW]
            most = max((most for width, most in aims if not own.width <= width), default=0)
            needed[method.name] = max(count, min(count + max(1, count // 3), most))
        return needed
