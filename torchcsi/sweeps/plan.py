"""What a sweep will measure, checked in full before any work starts."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torchcsi.checks import MAX_ARRAY_BYTES, require, require_memory, require_range
from torchcsi.estimators.baselines.covariance import CovarianceLMMSE
from torchcsi.sweeps.methods import Method
from torchcsi.sweeps.setup import Setup, open_channels
from torchcsi.feedback.echo.quantiser import MAX_BITS
from torchcsi.io.meaning.channel_file import ChannelFile
from torchcsi.io.formats.design import Design
from torchcsi.sensing.noise import noise_variance
from torchcsi.settings import NmseSettings, RateSettings, SweepSettings
from torchcsi.tensors import seeded

_NMSE_METHODS = (
    *("kalman@conventional", "kalman", "cosamp@conventional", "cosamp"),
    *("j-omp@conventional", "j-omp", "s-cosamp@conventional", "s-cosamp"),
    *("s-cosamp@differential", "tracker", "oracle-lmmse", "oracle-kalman"),
)
_RATE_METHODS = ("cosamp@conventional", "s-cosamp", "s-cosamp@differential", "tracker")
_SLOTS = 6
_BLOCK_TRIALS = 24
_TRAINING_CHANNELS = 512


class Point(NamedTuple):
    """SNR in dB, overhead as a fraction, and bits a real value or None for analog feedback."""

    snr: float
    overhead: float
    bits: int | None


@dataclass(frozen=True)
class Plan:
    """A sweep: every method at every point, on blocks of `block_trials` trials."""

    settings: SweepSettings
    setup: Setup
    design: Design | None
    methods: list[Method]
    num_slots: int

    @classmethod
    def of(cls, settings: SweepSettings) -> "Plan":
        setup = Setup.of(settings)
        design = None if settings.pilots is None else _fitting_design(settings, setup)
        stored = setup.source.shape[1] if isinstance(setup.source, ChannelFile) else None
        slots = (stored or _SLOTS) if settings.slots is None else settings.slots
        names = settings.methods or _default_methods(settings, setup, design, slots)
        methods = list({method.name: method for method in map(Method.named, names)}.values())
        plan = cls(settings, setup, design, methods, slots)
        plan._check(stored)
        return plan

    @property
    def command(self) -> str:
        return "rate" if isinstance(self.settings, RateSettings) else "nmse"

    @cached_property
    def curves(self) -> dict[str, list[Point]]:
        """The points of each figure."""
        s = self.settings
        fixed = None if self.design is None else self._design_overhead(self.design)
        overheads = sorted(set(s.overheads)) if fixed is None else [fixed]
        by_overhead = [Point(s.snr, overhead, s.digital) for overhead in overheads]
        snrs = sorted(set(s.snrs))
        if isinstance(s, RateSettings):
            grid = [Point(snr, overhead, s.digital) for overhead in overheads for snr in snrs]
            return {"snr": grid, **({} if s.target_rate is None else {"overhead": by_overhead})}
        assert isinstance(s, NmseSettings)
        overhead = s.overhead if fixed is None else fixed
        curves = {
            "snr": [Point(snr, overhead, s.digital) for snr in snrs if "snr" in s.figures],
            "overhead": by_overhead if "overhead" in s.figures and fixed is None else [],
            "bits": [Point(s.snr, overhead, bits) for bits in sorted(set(s.bits))],
        }
        return {name: points for name, points in curves.items() if points}

    @property
    def points(self) -> list[Point]:
        return list(dict.fromkeys(point for curve in self.curves.values() for point in curve))

    @property
    def scores_one_slot(self) -> bool:
        choice = self.settings.score_slots
        return choice == "one" or (choice == "auto" and any(m.kind.slow for m in self.methods))

    @property
    def block_trials(self) -> int:
        """Whole groups of users, few enough that their responses stay small."""
        setup, users = self.setup, self.settings.users
        one = 8 * self.num_slots * setup.num_antennas * setup.num_subcarriers
        most = min(_BLOCK_TRIALS, self.settings.trials + users - 1, MAX_ARRAY_BYTES // 8 // one)
        return users * max(1, most // users)

    def noise_var(self, point: Point) -> float:
        """σ² of an echoed pilot."""
        setup = self.setup
        per_pilot = noise_variance(point.snr, setup.num_antennas, setup.source.power)
        literal = self.settings.snr_definition == "paper"
        return per_pilot * (setup.pilot_count(point.overhead) if literal else 1)

    @cached_property
    def learned_lmmse(self) -> CovarianceLMMSE:
        """LMMSE with the covariance of channels that the sweep does not score."""
        setup, path = self.setup, self.settings.train_channels
        if path is not None:
            file = open_channels(path, self.settings, setup.num_subcarriers)
            return CovarianceLMMSE(file.sample(_TRAINING_CHANNELS))
        one = 8 * setup.num_antennas * setup.num_subcarriers
        count = max(1, min(_TRAINING_CHANNELS, MAX_ARRAY_BYTES // 8 // one))
        drawn = setup.source.draw(0, count, 1, seeded(self.settings.seed))
        return CovarianceLMMSE(drawn.response(setup.num_subcarriers))

    def _design_overhead(self, design: Design) -> float:
        period, later = self.settings.period, len(design.pilots)
        first = later if design.initial is None else len(design.initial)
        return (first + (period - 1) * later) / (period * self.setup.num_subcarriers)

    def _check(self, stored_slots: int | None) -> None:
        s, setup = self.settings, self.setup
        for name in ("trials", "max_trials", "period"):
            require_range(name, getattr(s, name), 1)
        require_range("users", s.users, 1, 256)
        require_range("processes", 1 if s.processes is None else s.processes, 1, 1024)
        require_range("slots", self.num_slots, 1, stored_slots or 10**6)
        require_range("warm_up", s.warm_up, 0, self.num_slots - 1)
        require(s.ci_width is None or s.ci_width > 0, "ci_width must be positive")
        require(s.snrs and s.overheads, "--snrs and --overheads need at least one value")
        width = setup.num_taps if setup.markov else setup.num_subcarriers
        require_memory(
            "a block of trials", 8 * s.users * self.num_slots * setup.num_antennas * width
        )
        nested = any(method.nested for method in self.methods)
        for point in self.points:
            self.noise_var(point)
            setup.pilot_count(point.overhead)
            require_range("bits", 1 if point.bits is None else point.bits, 1, MAX_BITS)
            if nested and self.design is None:
                setup.nested_counts(point.overhead)
        estimators = {method.estimator for method in self.methods}
        require(
            not nested or self.design is None or self.design.initial is not None,
            f"{s.pilots} has no initial pilots, which the differential scheme needs",
        )
        require(self.design is None or not s.fresh_pilots, "--pilots excludes --fresh-pilots")
        require(
            setup.markov or "oracle-kalman" not in estimators,
            "oracle-kalman is a bound for the paper's channel only",
        )
        require(
            "lmmse" not in estimators or s.channels is None or s.train_channels is not None,
            "lmmse on a file needs other channels to learn from: pass --train-channels",
        )
        names = [method.name for method in self.methods]
        require(s.reference in (None, *names), f"--reference must be one of {', '.join(names)}")


def _fitting_design(settings: SweepSettings, setup: Setup) -> Design:
    design = Design.load(settings.pilots or "")
    pilots = design.initial or design.pilots
    sizes = (pilots.num_subcarriers, pilots.symbols.shape[1])
    require(
        sizes == (setup.num_subcarriers, setup.num_antennas),
        f"{settings.pilots} is a design for N = {sizes[0]}, M = {sizes[1]}, "
        f"but this run has N = {setup.num_subcarriers}, M = {setup.num_antennas}",
    )
    low, high = settings.guard
    require(
        low <= pilots.subcarriers.min() and pilots.subcarriers.max() < sizes[0] - high,
        f"{settings.pilots} has pilots inside the guard bands",
    )
    return design


def _default_methods(
    settings: SweepSettings, setup: Setup, design: Design | None, num_slots: int
) -> list[str]:
    names = _RATE_METHODS if isinstance(settings, RateSettings) else _NMSE_METHODS
    nested = num_slots > 1 and (design is None or design.initial is not None)
    return [
        name
        for name in names
        if (nested or "@differential" not in name) and (setup.markov or name != "oracle-kalman")
    ]
