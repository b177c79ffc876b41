"""`sweep`: from channels, estimators and points to a plan for the runner, and its results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import Scenario, with_model_defaults
from torchcsi.channels.sionna import SionnaSource
from torchcsi.checks import require, require_memory, require_range
from torchcsi.comparisons.estimators.batch import nested_pilots_at, noise_var_at, num_pilots_at
from torchcsi.comparisons.estimators.blocks import blocks_of
from torchcsi.comparisons.estimators.curves import Curves, Grid, nmse_curves, rate_curves
from torchcsi.comparisons.estimators.method import EstimatorMethod, Setup
from torchcsi.comparisons.estimators.options import LinkOptions, MethodOptions
from torchcsi.comparisons.estimators.scoring import PerfectKnowledge
from torchcsi.comparisons.estimators.training_channels import training_channels
from torchcsi.comparisons.estimators.unused import check_sweep_options
from torchcsi.comparisons.groups import notes_on_groups
from torchcsi.comparisons.options import Sampling
from torchcsi.comparisons.plan import Method, Plan, Point
from torchcsi.comparisons.runner.compare import compare
from torchcsi.comparisons.trials import Draw
from torchcsi.feedback.echo.quantiser import MAX_BITS
from torchcsi.io.formats.design import Design, fitting_design
from torchcsi.io.formats.records import Record
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.scenarios import Channel, scenario_of
from torchcsi.options import by_name, checked, defaults_of, numbers, records_of
from torchcsi.results.results import Results
from torchcsi.tensors import energy
from torchcsi.unused import UnusedOptions

Function = Callable[..., Any]

RECORDS = (BandOptions, ModelOptions, FileOptions, Sampling, LinkOptions, MethodOptions)
PAPER_METHODS = {
    "nmse": (
        "kalman@conventional",
        "kalman",
        "cosamp@conventional",
        "cosamp",
        "j-omp@conventional",
        "j-omp",
        "s-cosamp@conventional",
        "s-cosamp",
        "s-cosamp@differential",
        "tracker",
        "oracle-lmmse",
        "oracle-kalman",
    ),
    "rate": ("cosamp@conventional", "s-cosamp", "s-cosamp@differential", "tracker"),
}

_OVERHEADS = (0.1, 0.2, 0.4)
_DEFAULT_POINTS = {"snrs": [], "bits": [], "snr": 20.0, "overhead": 0.4}  # as `sweep` has them
_SLOTS = 6  # two periods of the differential scheme
_SUBBANDS = 13  # for a metric of directions, without --subbands; as in `feedback`
_RATE_SUBCARRIERS = 128  # a rate is averaged over so many; more only take longer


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
            `ChannelFile`), or responses as a tensor or a NumPy array: [B UEs, T slots,
            M antennas, N subcarriers], or [B, M, N], or with R antennas per UE [B, T, R, M, N].
        methods: names such as "tracker" or "s-cosamp@differential", and functions from
            (y [B, T, P], theta) to taps [B, T, M, L] or an `Estimate`; or functions by name.
        metric: "nmse" in dB, or "rate" in bit/s/Hz, which takes every SNR at every overhead.
        overheads: a curve against the pilots' share of the subcarriers, at `snr` in dB.
        snrs: a curve against the SNR in dB, at `overhead`.
        bits: a curve against the bits per real value of digital feedback, at `snr` and `overhead`.
        figures: which of "snr", "overhead" and "snapshot" to make; by default the curves given.
        reference: one of the methods, to which each one's paired gap is reported.
        target: an NMSE or a rate, for which the smallest overhead is reported.
        folder: where to write the results and to keep the work for resuming; nothing if None.
        restart: discard unfinished work in `folder`.
        processes: that share the work on a CPU; None takes one per core, up to four.
        device: "cpu", "cuda", "cuda:N" or "auto".
        options: the other flags of `torchcsi nmse`, such as `trials=96` or `array="2x8x2"`.
    """
    metric = checked("metric", metric, Literal["nmse", "rate"])
    snr = checked("snr", snr, float)
    overhead = checked("overhead", overhead, float)
    target = checked("target", target, float | None)
    if figures is not None:
        figures = checked("figures", figures, tuple[Literal["snr", "overhead", "snapshot"], ...])
    band, model, layout, sampling, link, given = records_of(RECORDS, options)
    band, model = with_model_defaults(channel, band, model)
    records = (band, model, layout, sampling, link, given)
    scenario = scenario_of(channel, band, model, layout)
    scenario = scenario.sharing_taps(given.users, given.shared_taps)
    design = None if link.pilots is None else fitting_design(link.pilots, scenario, link.guard)
    slots = (scenario.stored_slots or _SLOTS) if sampling.slots is None else sampling.slots

    snrs = numbers("snrs", snrs)
    bits = numbers("bits", bits, int)
    asked: Record = {"overheads": None if overheads is None else numbers("overheads", overheads)}
    if overheads is None:
        has_another_curve = bits or (snrs and metric == "nmse")
        overheads = () if has_another_curve else _OVERHEADS
    overheads = numbers("overheads", overheads)
    grid = Grid(snrs=snrs, overheads=overheads, bits=bits, snr=snr, overhead=overhead)
    if metric == "nmse":
        curves = nmse_curves(grid, figures, link, design)
    else:
        curves = rate_curves(grid, target is not None, link, design)

    named = by_name(methods)
    training = training_channels(scenario, given.train_channels, layout, band, sampling.seed)
    setup = Setup(link, given, training)
    chosen = _methods(named or _default_methods(metric, scenario, design, slots), setup, design)
    metrics = ["nmse" if metric == "nmse" else "sum_rate", *given.metrics]
    if link.subbands is not None:
        metrics.append("sgcs")
    plan = estimators_plan(
        metric, scenario, chosen, curves, metrics, replace(sampling, slots=slots)
    )
    names = [method.name for method in plan.methods]
    require(reference in (None, *names), f"--reference must be one of {', '.join(names)}")

    asked |= {"snrs": snrs, "bits": bits, "snr": snr, "overhead": overhead}
    asked |= {"figures": figures, "target": target}
    for record in records:
        asked |= vars(record)
    defaults = defaults_of(*RECORDS) | _DEFAULT_POINTS
    check_sweep_options(UnusedOptions(asked, defaults), metric, channel, names, curves)

    # The settings are stored with the results, and a resumed run must have the same.
    file = getattr(scenario.store, "path", None)
    settings: Record = {
        "channel": channel if isinstance(channel, str) and not file else "paper",
        "channels": file,
        "methods": list(named),
        "snrs": snrs,
        "overheads": overheads,
        "snr": snr,
        f"target_{metric}": target,
        "reference": reference,
    }
    if metric == "nmse":
        settings |= {"overhead": overhead, "bits": bits, "figures": figures}
    for record in records:
        settings |= vars(record)

    extra = _note_on_scored_slots(chosen, sampling)
    if "snapshot" in (figures or ()) and slots > 1:
        extra["snapshot"] = _snapshot(plan)
    return compare(
        plan,
        settings,
        defaults=defaults,
        inputs={"channels": channel},
        folder=folder,
        restart=restart,
        processes=processes,
        device=device,
        extra=extra,
    )


def estimators_plan(
    command: str,
    scenario: Scenario,
    methods: list[EstimatorMethod],
    curves: Curves,
    metrics: list[str],
    sampling: Sampling,
) -> Plan:
    """The plan for `methods` that share one setup, checked in full before any work starts."""
    link = methods[0].setup.link
    users = methods[0].setup.options.users
    size = scenario.num_subcarriers
    slots = sampling.slots or 0
    require_range("users", users, 1, 256)
    require_range("slots", slots, 1)
    require_range("period", link.period, 1)
    require_range("burst (a fraction of the subcarriers)", link.burst, 0, 1)
    require(not link.ahead or sampling.score_slots != "one", "--ahead needs --score-slots all")
    values_per_antenna = scenario.num_taps if scenario.markov else size
    require_memory(
        "a block of trials", 8 * users * slots * scenario.num_antennas * values_per_antenna
    )
    points = [point for curve in curves.values() for point in curve]
    for method in methods:
        _require_suits(method, scenario, points)

    with_bound: list[Method] = [*methods]
    if command == "rate":
        one_slot = all(method.scores_one_slot(sampling.score_slots) for method in methods)
        with_bound.append(PerfectKnowledge(one_slot))
    notes = (*scenario.notes, *notes_on_groups(scenario, metrics, users))
    return Plan(
        command=command,
        description=scenario.description,
        scenario=replace(scenario, notes=notes),
        methods=with_bound,
        curves=curves,
        metrics=list(dict.fromkeys(metrics)),
        sampling=sampling,
        blocks=blocks_of(scenario, methods, metrics, sampling),
        num_slots=slots,
        users=users,
        subbands=min(_SUBBANDS, size) if link.subbands is None else link.subbands,
        ahead=link.ahead,
        data_subcarriers=slice(None, None, max(1, size // _RATE_SUBCARRIERS)),
    )


def _require_suits(method: EstimatorMethod, scenario: Scenario, points: list[Point]) -> None:
    link = method.setup.link
    for point in points:
        # Each of these refuses an overhead or an SNR that cannot be.
        num_pilots_at(point, scenario, link)
        noise_var_at(point, scenario, link)
        if method.nested and not method.designs:
            nested_pilots_at(point, scenario, link)
        if point.bits is not None:
            require_range("bits", point.bits, 1, MAX_BITS)
    for design in method.designs:
        require(
            design.initial is not None or not method.nested,
            f"{link.pilots} has no initial pilots for the differential scheme; "
            "train it with --scheme differential",
        )
        require(not link.fresh_pilots, "--pilots excludes --fresh-pilots; leave out one")
        require(method.scheme != "burst", "--pilots excludes @burst; leave out one")
    require(
        scenario.markov or method.estimator != "oracle-kalman",
        "oracle-kalman is a bound for the paper's channel only; try oracle-lmmse",
    )
    require(
        isinstance(scenario.source, SionnaSource) or method.estimator != "oracle-paths",
        "oracle-paths is a bound for 3GPP channels only; try oracle-lmmse",
    )
    require(
        method.setup.training is not None or not method.spec.trained,
        "lmmse and gmm on a file need other channels to learn from: pass --train-channels",
    )


def _methods(
    named: Mapping[str, Function | None], setup: Setup, design: Design | None
) -> list[EstimatorMethod]:
    """From names of the form ESTIMATOR or ESTIMATOR@SCHEME, each once."""
    methods = {}
    for text, function in named.items():
        estimator, scheme = text.rsplit("@", 1) if "@" in text else (text, "joint")
        method = EstimatorMethod(estimator, scheme, setup, function, [design] if design else [])
        methods[method.name] = method
    return list(methods.values())


def _default_methods(
    metric: str, scenario: Scenario, design: Design | None, num_slots: int
) -> dict[str, None]:
    """The paper's, less those that cannot run here; on other channels also `auto`."""
    names = list(PAPER_METHODS[metric])
    can_be_differential = num_slots > 1 and (design is None or design.initial is not None)
    if not can_be_differential:
        names = [name for name in names if "@differential" not in name]
    if not scenario.markov:
        names = [name for name in names if name != "oracle-kalman"]
        names.append("auto")
    return dict.fromkeys(names)


def _note_on_scored_slots(methods: list[EstimatorMethod], sampling: Sampling) -> Record:
    one_slot = [method.scores_one_slot(sampling.score_slots) for method in methods]
    if not any(one_slot):
        return {}
    return {"scored_slots": "one" if all(one_slot) else "all (one for CoSaMP and OMP)"}


def _snapshot(plan: Plan) -> dict[str, list[float]]:
    """Tap magnitudes on the first antenna, for the trial whose change is the median one."""
    channels = Draw.of(plan, 0, None, torch.device("cpu")).channels.by_antenna()
    taps = channels.taps(plan.scenario.num_taps)
    previous = taps[:, 0]
    current = taps[:, 1]
    change = current - previous
    trial = energy(change, 2).argsort()[len(change) // 2]
    shown = {"previous": previous, "current": current, "differential": change}
    return {name: values[trial, 0].abs().tolist() for name, values in shown.items()}
