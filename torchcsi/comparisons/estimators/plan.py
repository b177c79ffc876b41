"""`sweep`: from channels, methods and points to results."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.sionna import SionnaSource
from torchcsi.checks import MAX_ARRAY_BYTES, require, require_memory, require_range
from torchcsi.comparisons.estimators.air import nested_pilots, pilots_and_noise
from torchcsi.comparisons.estimators.method import EstimatorMethod, PerfectKnowledge, Setup
from torchcsi.comparisons.estimators.options import LinkOptions, MethodOptions
from torchcsi.comparisons.runner.compare import compare
from torchcsi.comparisons.runner.options import Sampling
from torchcsi.comparisons.runner.plan import Blocks, Method, Plan, Point, metric_specs
from torchcsi.comparisons.runner.trials import Draw
from torchcsi.estimators.registry import TRAINING_CHANNELS
from torchcsi.feedback.echo.quantiser import MAX_BITS
from torchcsi.io.formats.design import Design, fitting_design
from torchcsi.io.formats.records import Record
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.scenarios import Channel, open_channels, scenario_of
from torchcsi.options import by_name, numbers, records_of
from torchcsi.results.results import Results
from torchcsi.tensors import energy, seeded

Function = Callable[..., Any]

RECORDS = (BandOptions, ModelOptions, FileOptions, Sampling, LinkOptions, MethodOptions)
PAPER_METHODS = {
    "nmse": (
        *("kalman@conventional", "kalman", "cosamp@conventional", "cosamp"),
        *("j-omp@conventional", "j-omp", "s-cosamp@conventional", "s-cosamp"),
        *("s-cosamp@differential", "tracker", "oracle-lmmse", "oracle-kalman"),
    ),
    "rate": ("cosamp@conventional", "s-cosamp", "s-cosamp@differential", "tracker"),
}

_SLOTS = 6  # two periods of the differential scheme
_SUBBANDS = 13  # for a metric of directions, where none are given
_RATE_SUBCARRIERS = 128  # a rate is averaged over so many; more only take longer
# Small blocks make an interval narrower for the same trials, and large ones are quicker a trial.
_BLOCKS, _LARGEST_BLOCK = 16, 24
_DEFAULT_TRIALS, _DEFAULT_BLOCK = 24, 8
_LEAST_BLOCKS = 3  # two would make Student's interval three times as wide


def sweep(
    channel: Channel = "paper",
    methods: Sequence[str | Function] | Mapping[str, Function] = (),
    *,
    metric: Literal["nmse", "rate"] = "nmse",
    overheads: Sequence[float] | None = None,
    snrs: Sequence[float] = (),
    bits: Sequence[int] = (),
    snr: float = 20.0,
    overhead: float = 0.4,
    figures: Sequence[str] | None = None,
    reference: str | None = None,
    target: float | None = None,
    folder: str | Path | None = None,
    restart: bool = False,
    processes: int | None = 1,
    device: str = "auto",
    **options: Any,
) -> Results:
    """Run every method on the same channels, pilots and noise, at every point.

    Args:
        channel: a model ("paper", "uma", "cdl-c", ... or a `MarkovChannel`), a file (a path or a
            `ChannelFile`), or responses as a tensor or a NumPy array: [B users, T slots,
            M antennas, N subcarriers], or [B, M, N], or with R antennas a user [B, T, R, M, N].
        methods: names such as "tracker" or "s-cosamp@differential", and functions from
            (y [B, T, P], theta) to taps [B, T, M, L] or an `Estimate`; or functions by name.
        metric: "nmse" in dB, or "rate" in bit/s/Hz, which takes every SNR at every overhead.
        overheads: a curve against the pilots' share of the subcarriers, at `snr` in dB.
        snrs: a curve against the SNR in dB, at `overhead`.
        bits: a curve against the bits a real value of digital feedback, at `snr` and `overhead`.
        figures: which of "snr", "overhead" and "snapshot" to make; by default the curves given.
        reference: one of the methods, to which each one's paired gap is reported.
        target: an NMSE or a rate, for which the smallest overhead is reported.
        folder: where to write the results and to keep the work for resuming; nothing if None.
        restart: discard unfinished work in `folder`.
        processes: that share the work on a CPU; None takes one a core, up to four.
        device: "cpu", "cuda", "cuda:N" or "auto".
        options: the other flags of `torchcsi nmse`, such as `trials=96` or `array="2x8x2"`.
    """
    require(metric in PAPER_METHODS, f"metric must be nmse or rate, not {metric!r}")
    records = records_of(RECORDS, options)
    band, model, layout, sampling, link, given = records
    scenario = scenario_of(channel, band, model, layout).sharing_taps(
        given.users, given.shared_taps
    )
    design = link.pilots and fitting_design(link.pilots, scenario, link.guard)
    snrs, bits = numbers("snrs", snrs), numbers("bits", bits, int)
    if overheads is None:
        overheads = () if snrs and metric == "nmse" or bits else (0.1, 0.2, 0.4)
    points: Record = {"snrs": snrs, "overheads": numbers("overheads", overheads), "snr": snr}
    if metric == "nmse":
        points |= {"overhead": overhead, "bits": bits, "figures": figures}
    points[f"target_{metric}"] = target
    slots = (scenario.stored_slots or _SLOTS) if sampling.slots is None else sampling.slots
    named = by_name(methods)
    setup = Setup(
        link, given, _training(scenario, given.train_channels, layout, band, sampling.seed)
    )
    chosen = _methods(named or _default_methods(metric, scenario, design, slots), setup, design)
    metrics = ["nmse" if metric == "nmse" else "sum_rate", *given.metrics]
    if link.subbands is not None:
        metrics.append("sgcs")
    curves = _curves(points, link, design)
    plan = estimators_plan(
        metric, scenario, chosen, curves, metrics, replace(sampling, slots=slots)
    )
    known = [method.name for method in plan.methods]
    require(reference in (None, *known), f"--reference must be one of {', '.join(known)}")

    file = getattr(scenario.store, "path", None)
    settings: Record = {"channel": channel if isinstance(channel, str) and not file else "paper"}
    settings |= {"channels": file, "methods": list(named), **points, "reference": reference}
    for part in records:
        settings |= vars(part)
    one = [method.scores_one_slot(sampling.score_slots) for method in chosen]
    extra: Record = {}
    if any(one):
        extra["scored_slots"] = "one" if all(one) else "all (one for CoSaMP and OMP)"
    if "snapshot" in (figures or ()) and slots > 1:
        extra["snapshot"] = _snapshot(plan)
    running: Record = {"restart": restart, "processes": processes, "device": device}
    return compare(plan, settings, folder=folder, extra=extra, **running)


def estimators_plan(
    command: str,
    scenario: Scenario,
    methods: list[EstimatorMethod],
    curves: dict[str, list[Point]],
    metrics: list[str],
    sampling: Sampling,
) -> Plan:
    """The plan for `methods` that share one setup, checked in full before any work starts."""
    link, users = methods[0].setup.link, methods[0].setup.options.users
    size, slots = scenario.num_subcarriers, sampling.slots or 0
    require_range("users", users, 1, 256)
    require_range("slots", slots, 1)
    require_range("period", link.period, 1)
    require_range("burst (a fraction of the subcarriers)", link.burst, 0, 1)
    require(not link.ahead or sampling.score_slots != "one", "--ahead needs all slots")
    width = scenario.num_taps if scenario.markov else size
    require_memory("a block of trials", 8 * users * slots * scenario.num_antennas * width)
    for method in methods:
        _require_suits(method, scenario, [point for curve in curves.values() for point in curve])
    everyone: list[Method] = [*methods]
    if command == "rate":
        everyone.append(
            PerfectKnowledge(all(x.scores_one_slot(sampling.score_slots) for x in methods))
        )
    return Plan(
        command=command,
        description=scenario.description,
        scenario=scenario,
        methods=everyone,
        curves=curves,
        metrics=list(dict.fromkeys(metrics)),
        sampling=sampling,
        blocks=_blocks(scenario, methods, metrics, sampling),
        num_slots=slots,
        users=users,
        subbands=min(_SUBBANDS, size) if link.subbands is None else link.subbands,
        ahead=link.ahead,
        data_subcarriers=slice(None, None, max(1, size // _RATE_SUBCARRIERS)),
    )


def _require_suits(method: EstimatorMethod, scenario: Scenario, points: list[Point]) -> None:
    link = method.setup.link
    for point in points:
        pilots_and_noise(point, scenario, link)
        require_range("bits", 1 if point.bits is None else point.bits, 1, MAX_BITS)
        if method.nested and not method.designs:
            nested_pilots(point, scenario, link)
    for design in method.designs:
        require(
            design.initial is not None or not method.nested,
            f"{link.pilots} has no initial pilots for the differential scheme",
        )
        require(not link.fresh_pilots, "--pilots excludes --fresh-pilots")
        require(method.scheme != "burst", "--pilots excludes @burst")
    require(
        scenario.markov or method.estimator != "oracle-kalman",
        "oracle-kalman is a bound for the paper's channel only",
    )
    require(
        isinstance(scenario.source, SionnaSource) or method.estimator != "oracle-paths",
        "oracle-paths is a bound for 3GPP channels only",
    )
    require(
        method.setup.training is not None or not method.spec.trained,
        "lmmse and gmm on a file need other channels to learn from: pass --train-channels",
    )


def _blocks(
    scenario: Scenario, methods: list[EstimatorMethod], metrics: list[str], sampling: Sampling
) -> Blocks:
    """Whole groups of users where those matter, few enough that their responses stay small."""
    options, trials = methods[0].setup.options, sampling.trials
    entries = (sampling.slots or 1) * scenario.num_antennas * scenario.num_subcarriers
    grouped_metric = any(spec.grouped for spec in metric_specs(metrics).values())
    grouped = grouped_metric or options.shared_taps or any("users" in x.spec.flags for x in methods)
    size = _DEFAULT_BLOCK if trials is None else min(trials // _BLOCKS, _LARGEST_BLOCK)
    # Groups are also kept where it costs nothing, so that a method's draws do not depend on others.
    group = math.lcm(
        options.users if grouped or size >= options.users else 1, scenario.user_antennas
    )
    size = group * max(1, min(size, MAX_ARRAY_BYTES // (64 * entries)) // group)
    plain = scenario.user_antennas == 1 and not options.shared_taps and not grouped_metric
    first = max(_LEAST_BLOCKS, -(-(trials or _DEFAULT_TRIALS) // size))
    return Blocks(trials=size, first=first, stratified=plain and scenario.markov is not None)


def _methods(
    named: Mapping[str, Function | None], setup: Setup, design: Design | None
) -> list[EstimatorMethod]:
    methods = {}
    for text, function in named.items():
        name, scheme = text.rsplit("@", 1) if "@" in text else (text, "joint")
        method = EstimatorMethod(name, scheme, setup, function, [design] if design else [])
        methods[method.name] = method
    return list(methods.values())


def _default_methods(
    metric: str, scenario: Scenario, design: Design | None, num_slots: int
) -> dict[str, None]:
    nested = num_slots > 1 and (design is None or design.initial is not None)
    names = [x for x in PAPER_METHODS[metric] if nested or "@differential" not in x]
    if not scenario.markov:
        names = [*(x for x in names if x != "oracle-kalman"), "auto"]
    return dict.fromkeys(names)


def _curves(points: Record, link: LinkOptions, design: Design | None) -> dict[str, list[Point]]:
    snr, overheads = points["snr"], sorted(set(points["overheads"]))
    snrs, overhead = sorted(set(points["snrs"])), points.get("overhead", 0.0)
    if design is not None:
        first, later = len(design.initial or design.pilots), len(design.pilots)
        overhead = (first + (link.period - 1) * later) / (
            link.period * design.pilots.num_subcarriers
        )
        overheads, snrs = [overhead], snrs or [snr]
    if "target_rate" in points:
        by_snr = [Point(level, x, link.digital) for x in overheads for level in snrs]
        figures = ["snr", "overhead"] if points["target_rate"] is not None or not snrs else ["snr"]
    else:
        by_snr = [Point(level, overhead, link.digital) for level in snrs]
        figures = ["snr", "overhead"] if points["figures"] is None else points["figures"]
        if design is not None and "snr" in figures:  # a design has one overhead
            figures = ["snr"]
    curves = {
        "snr": by_snr,
        "overhead": [Point(snr, x, link.digital) for x in overheads],
        "bits": [Point(snr, overhead, count) for count in sorted(set(points.get("bits", ())))],
    }
    return {name: curve for name, curve in curves.items() if curve and name in (*figures, "bits")}


def _training(
    scenario: Scenario, path: Path | None, layout: FileOptions, band: BandOptions, seed: int
) -> Callable[[], Tensor] | None:
    """The source of channels that the sweep does not score."""
    if path is None:
        return None if scenario.source.size else partial(_drawn_apart, scenario, seed)
    file = open_channels(path, layout, replace(band, num_subcarriers=scenario.num_subcarriers))
    if scenario.source.size and file.shape[2] == scenario.num_antennas:
        scored = scenario.draw_antennas(0, min(scenario.source.size, 256), 1, seeded(0)).values[
            :, 0
        ]
        ours, theirs = (x.flatten(1) for x in (scored, file.sample(TRAINING_CHANNELS)))
        step = max(1, ours.shape[1] // 509)
        ours, theirs = (x[:, ::step].to(torch.complex128) for x in (ours, theirs))
        alike = (ours @ theirs.mH).abs().square() / (energy(ours)[:, None] * energy(theirs))
        require(
            not (alike > 1 - 1e-9).any(),
            f"{path} holds channels that are also scored; --train-channels must be other ones",
        )
    return partial(file.sample, TRAINING_CHANNELS)


def _drawn_apart(scenario: Scenario, seed: int) -> Tensor:
    return scenario.training_responses(TRAINING_CHANNELS, seeded(seed))


def _snapshot(plan: Plan) -> dict[str, list[float]]:
    """Tap magnitudes on the first antenna, for the trial whose change is the median one."""
    channels = Draw.of(plan, 0, None, torch.device("cpu")).channels.by_antenna()
    previous, current = channels.taps(plan.scenario.num_taps)[:, :2].unbind(1)
    trial = energy(current - previous, 2).argsort()[len(current) // 2]
    taps = {"previous": previous, "current": current, "differential": current - previous}
    return {name: values[trial, 0].abs().tolist() for name, values in taps.items()}
