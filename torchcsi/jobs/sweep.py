"""`sweep`: from channels, methods and points to results."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from torchcsi.channels.cell import Cell
from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.source import MarkovSource, TensorSource
from torchcsi.checks import require, require_range
from torchcsi.estimators.registry import TRAINING_CHANNELS
from torchcsi.io.formats.design import Design
from torchcsi.io.formats.records import identity
from torchcsi.io.meaning.cells import Channel, cell_of, open_channels
from torchcsi.io.meaning.options import FileOptions
from torchcsi.options import field_names, pick, require_known
from torchcsi.reports.results import Results
from torchcsi.sweeps.estimation import EstimationStudy
from torchcsi.sweeps.methods import Method
from torchcsi.sweeps.options import Rivals, Sampling, Sounding
from torchcsi.sweeps.plan import Plan, Point
from torchcsi.sweeps.pool import process_count
from torchcsi.sweeps.progress import Progress
from torchcsi.sweeps.record import snapshot, sweep_record
from torchcsi.sweeps.run import run_study
from torchcsi.sweeps.workers import join_workers
from torchcsi.tensors import energy, seeded

Function = Callable[..., Any]

RECORDS = (BandOptions, ModelOptions, FileOptions, Sampling, Sounding, Rivals)
_FILES = ("pilots", "train_channels", "weights")
_PAPER_METHODS = {
    "nmse": (
        *("kalman@conventional", "kalman", "cosamp@conventional", "cosamp"),
        *("j-omp@conventional", "j-omp", "s-cosamp@conventional", "s-cosamp"),
        *("s-cosamp@differential", "tracker", "oracle-lmmse", "oracle-kalman"),
    ),
    "rate": ("cosamp@conventional", "s-cosamp", "s-cosamp@differential", "tracker"),
}
_SLOTS = 6  # two periods of the differential scheme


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
            `ChannelFile`), or responses [B channels, T slots, M antennas, N subcarriers].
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
    for name in options:
        require_known(name, field_names(*RECORDS), "unknown option")
    options |= {name: Path(options[name]) for name in _FILES if options.get(name) is not None}
    require(metric in _PAPER_METHODS, f"metric must be nmse or rate, not {metric!r}")
    require_range("processes", 1 if processes is None else processes, 1, 1024)
    records: list[Any] = [pick(kind, options) for kind in RECORDS]
    band, model, layout, sampling, sounding, rivals = records
    cell = _with_sharing(cell_of(channel, band, model, layout), rivals)
    design = _fitting_design(sounding, cell)
    if overheads is None:
        overheads = () if len(snrs) and metric == "nmse" or len(bits) else (0.1, 0.2, 0.4)
    points: dict[str, Any] = {
        "snrs": [*map(float, snrs)],
        "overheads": [*map(float, overheads)],
        "snr": snr,
    }
    if metric == "nmse":
        points |= {"overhead": overhead, "bits": list(bits), "figures": figures}
    else:
        points["target_rate"] = target
    slots = (cell.stored_slots or _SLOTS) if sampling.slots is None else sampling.slots
    names = _named(methods)
    plan = Plan(
        metric=metric,
        cell=cell,
        methods=_methods(names or dict.fromkeys(_default_methods(metric, cell, design, slots))),
        curves=_curves(points, sounding, design),
        num_slots=slots,
        sampling=sampling,
        sounding=sounding,
        rivals=rivals,
        design=design,
        training=_training(cell, rivals.train_channels, layout, band, sampling.seed),
    )
    known = [method.name for method in plan.methods]
    require(reference in (None, *known), f"--reference must be one of {', '.join(known)}")
    file = getattr(cell.source, "path", None)
    settings: dict[str, Any] = {
        "channel": channel if isinstance(channel, str) and not file else "paper"
    }
    settings |= {"channels": file, "methods": list(names), **points}
    for part in records:
        settings |= vars(part)

    progress = None if folder is None else Progress(Path(folder) / f"{metric}.partial")
    with join_workers(device) as workers:
        leads = workers.rank == 0

        def resume() -> Any:
            if progress is None or not leads:
                return plan.sampling, False, {}
            if restart:
                progress.discard()
            saved, resumed = progress.saved(), sampling
            old = saved is not None and saved["format_version"] == 1
            if saved is not None and old and sampling.trials is None:
                resumed = replace(sampling, trials=saved["settings"]["trials"])
            now = {
                **settings,
                **vars(resumed),
                "cell": cell.description,
                "draw": _fingerprint(cell),
            }
            finished = progress.resume(identity(now))
            # Format 1 read such a file otherwise, so its blocks are of other channels.
            return resumed, old, {} if old and cell.notes else finished

        resumed, old, finished = workers.gather(resume)[0]
        plan = replace(plan, sampling=resumed, first_format=old)
        save = progress.save if progress is not None and leads else lambda done: None
        processes = processes or process_count(cell.num_taps, cell.num_antennas)
        samples = run_study(EstimationStudy(plan), workers, processes, finished, save)
    settings |= {"reference": reference, f"target_{metric}": target}
    record = sweep_record(plan, samples, settings, workers.device.type)
    if "snapshot" in (figures or ()) and slots > 1:
        record["snapshot"] = snapshot(plan)
    results = Results(record)
    if progress is not None and leads:
        results.save(progress.folder.parent)
        progress.discard()
    return results


def _named(
    methods: Sequence[str | Function] | Mapping[str, Function],
) -> dict[str, Function | None]:
    if isinstance(methods, Mapping):
        return dict(methods)
    named: dict[str, Function | None] = {}
    for method in [methods] if isinstance(methods, str) else methods:
        if isinstance(method, str):
            named[method] = None
            continue
        name = getattr(method, "__name__", type(method).__name__)
        named[f"{name} {len(named) + 1}" if name in named else name] = method
    return named


def _methods(named: Mapping[str, Function | None]) -> list[Method]:
    methods = (Method.named(name, function) for name, function in named.items())
    return list({method.name: method for method in methods}.values())


def _default_methods(metric: str, cell: Cell, design: Design | None, num_slots: int) -> list[str]:
    nested = num_slots > 1 and (design is None or design.initial is not None)
    names = [x for x in _PAPER_METHODS[metric] if nested or "@differential" not in x]
    return names if cell.markov else [*(x for x in names if x != "oracle-kalman"), "auto"]


def _curves(
    points: dict[str, Any], sounding: Sounding, design: Design | None
) -> dict[str, list[Point]]:
    snr, digital, overheads = points["snr"], sounding.digital, sorted(set(points["overheads"]))
    snrs, overhead = sorted(set(points["snrs"])), points.get("overhead", 0.0)
    if design is not None:
        first, later = len(design.initial or design.pilots), len(design.pilots)
        total = sounding.period * design.pilots.num_subcarriers
        overhead = (first + (sounding.period - 1) * later) / total
        overheads, snrs = [overhead], snrs or [snr]
    by_overhead = [Point(snr, x, digital) for x in overheads]
    if "target_rate" in points:
        grid = [Point(level, x, digital) for x in overheads for level in snrs]
        wanted = points["target_rate"] is not None or not snrs
        curves = {"snr": grid, "overhead": by_overhead * wanted}
    else:
        figures = ("snr", "overhead") if points["figures"] is None else points["figures"]
        repeated = design is not None and "snr" in figures  # a design has one overhead
        curves = {
            "snr": [Point(level, overhead, digital) for level in snrs] * ("snr" in figures),
            "overhead": by_overhead * ("overhead" in figures and not repeated),
            "bits": [Point(snr, overhead, count) for count in sorted(set(points["bits"]))],
        }
    return {name: curve for name, curve in curves.items() if curve}


def _with_sharing(cell: Cell, rivals: Rivals) -> Cell:
    require_range("shared_taps", rivals.shared_taps, 0, 1)
    if rivals.shared_taps == 0:
        return cell
    model = cell.markov
    require(
        model and cell.user_antennas == 1,
        "--shared-taps is for the paper's channel, with one antenna a user",
    )
    assert model is not None
    name = f"{cell.name}, {rivals.shared_taps:.0%} of the taps shared"
    return replace(cell, name=name, source=MarkovSource(model, rivals.users, rivals.shared_taps))


def _fitting_design(sounding: Sounding, cell: Cell) -> Design | None:
    if sounding.pilots is None:
        return None
    design = Design.load(sounding.pilots)
    pilots = design.initial or design.pilots
    sizes = (pilots.num_subcarriers, pilots.symbols.shape[1])
    require(
        sizes == (cell.num_subcarriers, cell.num_antennas),
        f"{sounding.pilots} is a design for N = {sizes[0]}, M = {sizes[1]}, "
        f"but this run has N = {cell.num_subcarriers}, M = {cell.num_antennas}",
    )
    low, high = sounding.guard
    require(
        low <= pilots.subcarriers.min() and pilots.subcarriers.max() < sizes[0] - high,
        f"{sounding.pilots} has pilots inside the guard bands",
    )
    on_nulls = cell.nulls is not None and cell.nulls[pilots.subcarriers].any()
    require(not on_nulls, f"{sounding.pilots} has pilots on null subcarriers")
    return design


def _training(
    cell: Cell, path: Path | None, layout: FileOptions, band: BandOptions, seed: int
) -> Callable[[], Tensor] | None:
    """The source of channels that the sweep does not score."""
    if path is None:
        return None if cell.source.size else partial(_drawn_apart, cell, seed)
    file = open_channels(path, layout, replace(band, num_subcarriers=cell.num_subcarriers))
    if cell.source.size and file.shape[2] == cell.num_antennas:
        scored = cell.source.draw(0, min(cell.source.size, 256), 1, seeded(0)).values[:, 0]
        ours, theirs = (x.flatten(1) for x in (scored, file.sample(TRAINING_CHANNELS)))
        step = max(1, ours.shape[1] // 509)
        ours, theirs = (x[:, ::step].to(torch.complex128) for x in (ours, theirs))
        alike = (ours @ theirs.mH).abs().square() / (energy(ours)[:, None] * energy(theirs))
        require(
            not (alike > 1 - 1e-9).any(),
            f"{path} holds channels that are also scored; --train-channels must be other ones",
        )
    return partial(file.sample, TRAINING_CHANNELS)


def _drawn_apart(cell: Cell, seed: int) -> Tensor:
    return cell.training_responses(TRAINING_CHANNELS, seeded(seed))


def _fingerprint(cell: Cell) -> str:
    """Tells apart sources that the settings do not: tensors, and models given as objects."""
    if isinstance(cell.source, TensorSource):
        return hashlib.sha256(cell.source.response.resolve_conj().numpy().tobytes()).hexdigest()[
            :12
        ]
    return repr(cell.markov)
