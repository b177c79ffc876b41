"""What a sweep will measure, checked in full before any work starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchcsi.channels.cell import Cell
from torchcsi.channels.sionna import SionnaSource
from torchcsi.checks import MAX_ARRAY_BYTES, MAX_TRIALS, require, require_memory, require_range
from torchcsi.estimators.registry import GROUPED
from torchcsi.feedback.echo.overhead import nested_counts, pilot_count
from torchcsi.feedback.echo.quantiser import MAX_BITS
from torchcsi.io.formats.design import Design
from torchcsi.sensing.noise import noise_variance
from torchcsi.sweeps.methods import Method
from torchcsi.sweeps.options import Rivals, Sampling, Sounding

# A block shares one draw of the pilots, so blocks are what an interval counts. Small ones make
# it narrower for the same trials, and large ones are quicker a trial.
_BLOCKS, _LARGEST_BLOCK = 16, 24
_DEFAULT_TRIALS, _DEFAULT_BLOCK = 24, 8
_LEAST_BLOCKS = 3  # two would make Student's interval three times as wide


class Point(NamedTuple):
    """SNR in dB, overhead as a fraction, and bits a real value or None for analog feedback."""

    snr: float
    overhead: float
    bits: int | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """Every method at every point of the `curves`, on blocks of `block_trials` trials.

    Attributes:
        metric: "nmse" or "rate".
        training: gives responses [n, M, N] for the methods that learn, if there are any.
        first_format: draw as format 1 did, to finish a sweep saved in it: blocks of 24, no
            strata, and one scored slot for all methods if any is CoSaMP or OMP.
    """

    metric: str
    cell: Cell
    methods: list[Method]
    curves: dict[str, list[Point]]
    num_slots: int
    sampling: Sampling
    sounding: Sounding
    rivals: Rivals
    design: Design | None = None
    training: Callable[[], Tensor] | None = None
    first_format: bool = False

    def __post_init__(self) -> None:
        self._check_sizes()
        self._check_methods()

    @cached_property
    def points(self) -> list[Point]:
        return list(dict.fromkeys(point for curve in self.curves.values() for point in curve))

    @property
    def stratified(self) -> bool:
        """Whether trials are spread over the numbers of taps, and carry weights."""
        plain = self.rivals.shared_taps == 0 and self.cell.user_antennas == 1
        return plain and self.metric == "nmse" and bool(self.cell.markov) and not self.first_format

    def scores_one_slot(self, method: Method) -> bool:
        def pursuit(one: Method) -> bool:
            return one.kind.slow and one.kind.needs == "slot"

        automatic = any(map(pursuit, self.methods)) if self.first_format else pursuit(method)
        choice = self.sampling.score_slots
        return choice == "one" or (choice == "auto" and automatic and not self.sounding.ahead)

    @cached_property
    def block_trials(self) -> int:
        """Whole groups of users where those matter, few enough that their responses stay small."""
        cell, trials, group = self.cell, self.sampling.trials, self.rivals.users
        most = MAX_ARRAY_BYTES // (64 * self.num_slots * cell.num_antennas * cell.num_subcarriers)
        if self.first_format:
            return group * max(1, min(24, (trials or 24) + group - 1, most) // group)
        grouped = self.metric == "rate" or any(m.estimator in GROUPED for m in self.methods)
        size = _DEFAULT_BLOCK if trials is None else min(trials // _BLOCKS, _LARGEST_BLOCK)
        # Where it costs nothing, so that a method's draws do not depend on the others.
        group = group if grouped or self.rivals.shared_taps or size >= group else 1
        group = math.lcm(group, cell.user_antennas)
        return group * max(1, min(size, most) // group)

    @property
    def first_blocks(self) -> int:
        """The blocks that every method gets."""
        blocks = -(-(self.sampling.trials or _DEFAULT_TRIALS) // self.block_trials)
        return blocks if self.first_format else max(blocks, _LEAST_BLOCKS)

    @property
    def budget(self) -> Sounding:
        """For counting pilots: with the nulls taken as guard bands."""
        return replace(self.sounding, guard=self.cell.unused(self.sounding.guard))

    def pilot_count(self, point: Point) -> int:
        """P."""
        return pilot_count(point.overhead, self.cell.num_subcarriers, self.budget.guard)

    def noise_var(self, point: Point) -> float:
        """σ² of an echoed pilot."""
        per_pilot = noise_variance(point.snr, self.cell.num_antennas, self.cell.source.power)
        literal = self.sounding.snr_definition == "paper"
        return per_pilot * (self.pilot_count(point) if literal else 1)

    def _check_sizes(self) -> None:
        sampling, cell, users = self.sampling, self.cell, self.rivals.users
        require_range("trials", 1 if sampling.trials is None else sampling.trials, 1, MAX_TRIALS)
        require_range("max_trials", sampling.max_trials, 1, MAX_TRIALS)
        require_range("seed", sampling.seed, 0)
        require_range("period", self.sounding.period, 1)
        require_range("burst (a fraction of the subcarriers)", self.sounding.burst, 0, 1)
        require_range("users", users, 1, 256)
        require_range("slots", self.num_slots, 1, cell.stored_slots or 10**6)
        require_range("warm_up", sampling.warm_up, 0, self.num_slots - 1)
        require_range(
            "ahead", self.sounding.ahead, 0, min(10, self.num_slots - 1 - sampling.warm_up)
        )
        require(not self.sounding.ahead or sampling.score_slots != "one", "--ahead needs all slots")
        subbands = self.sounding.subbands
        require_range("subbands", 1 if subbands is None else subbands, 1, cell.num_subcarriers)
        require(sampling.ci_width is None or sampling.ci_width > 0, "ci_width must be positive")
        width = cell.num_taps if cell.markov else cell.num_subcarriers
        require_memory("a block of trials", 8 * users * self.num_slots * cell.num_antennas * width)
        for point in self.points:
            self.noise_var(point)
            self.pilot_count(point)
            require_range("bits", 1 if point.bits is None else point.bits, 1, MAX_BITS)
            if self.design is None and any(method.nested for method in self.methods):
                nested_counts(point.overhead, cell.num_subcarriers, self.budget)

    def _check_methods(self) -> None:
        estimators = {method.estimator for method in self.methods}
        if self.design is not None:
            require(
                self.design.initial is not None or not any(m.nested for m in self.methods),
                f"{self.sounding.pilots} has no initial pilots for the differential scheme",
            )
            require(not self.sounding.fresh_pilots, "--pilots excludes --fresh-pilots")
            require(all(m.scheme != "burst" for m in self.methods), "--pilots excludes @burst")
        require(
            self.cell.markov or "oracle-kalman" not in estimators,
            "oracle-kalman is a bound for the paper's channel only",
        )
        require(
            isinstance(self.cell.source, SionnaSource) or "oracle-paths" not in estimators,
            "oracle-paths is a bound for 3GPP channels only",
        )
        require(
            self.training is not None or not any(m.kind.trained for m in self.methods),
            "lmmse and gmm on a file need other channels to learn from: pass --train-channels",
        )
