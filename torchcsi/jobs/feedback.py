"""`compare_codecs`: from channels, codecs and budgets to results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import Scenario
from torchcsi.checks import require, require_memory, require_range
from torchcsi.estimators.csi_rs import SPACING
from torchcsi.feedback.codec import Codec
from torchcsi.feedback.echo.overhead import pilot_count
from torchcsi.feedback.echo.quantiser import gaussian_step
from torchcsi.feedback.registry import CODECS
from torchcsi.feedback.streams import Encoder
from torchcsi.io.formats.results_file import ECHO, UNQUANTISED
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.scenarios import Channel, names_a_file, scenario_of
from torchcsi.jobs.compare import compare
from torchcsi.options import by_name, records_of
from torchcsi.reports.results import Results
from torchcsi.sensing.noise import noise_variance
from torchcsi.sweeps.codecs import CodecMethod
from torchcsi.sweeps.options import FeedbackOptions, Sampling
from torchcsi.sweeps.plan import Blocks, Plan, Point, metric_specs

RECORDS = (BandOptions, ModelOptions, FileOptions, FeedbackOptions)

_USERS = 4  # served together in the rate; they also share the echo's pilots, and so are a block
_STREAM = (3, 0, 0)
_SLOTS, _WARM_UP = 30, 16


def compare_codecs(
    channel: Channel = "uma",
    codecs: Sequence[Any] | Mapping[str, Any] = FeedbackOptions.codecs,
    *,
    folder: str | Path | None = None,
    restart: bool = False,
    processes: int | None = 1,
    device: str = "auto",
    **options: Any,
) -> Results:
    """Run every codec on the same users, CSI-RS and lost reports, as `torchcsi feedback` does.

    Args:
        channel: a 3GPP model such as "uma", a file, or responses as for `sweep`.
        codecs: names such as "etype2", and your own `Codec` as a class or an object; or these by
            name. An object runs at its own number of bits.
        folder: as for `sweep`, and so are `restart`, `processes` and `device`.
        options: the other flags of `torchcsi feedback`, such as `bits=[62, 111]` or `speeds=[3]`.
    """
    options, named = {"slot_seconds": 5e-3, **options}, by_name(codecs)
    typed, model, layout, given = records_of(RECORDS, {**options, "codecs": list(named)})
    band = typed
    if isinstance(channel, str) and not names_a_file(channel):
        band = replace(
            band, array=band.array or "2x8x2", num_subcarriers=band.num_subcarriers or 624
        )
    scenario = scenario_of(channel, band, model, layout)
    _check(given, scenario)
    speeds = [None] if scenario.store else list(dict.fromkeys(given.speeds))
    points = [Point(given.snr, speed=speed) for speed in speeds]
    slots, warm_up, ahead = _slots(given, scenario)
    given = replace(given, slots=slots, warm_up=warm_up, ahead=ahead)
    plan = Plan(
        command="feedback",
        description=f"{scenario.name}, {scenario.array}, {given.subbands} subbands",
        scenario=scenario,
        methods=[*_methods(named, given, scenario, len(points) > 1 or ahead > 0)],
        curves={"bits": points[:1], "speed": points},
        metrics=list(dict.fromkeys(["sgcs", "net_rate", *given.metrics])),
        sampling=Sampling(trials=given.trials, warm_up=warm_up, seed=given.seed),
        blocks=Blocks(
            trials=_USERS,
            first=max(2, -(-given.trials // _USERS)),
            by_antenna=False,
            stream=_STREAM,
        ),
        num_slots=slots,
        users=_USERS,
        subbands=given.subbands,
        ahead=ahead,
        data_subcarriers=slice(SPACING // 2, None, SPACING),
    )
    file = getattr(scenario.store, "path", None)
    settings = {"channel": "uma" if scenario.store else channel, "channels": file}
    settings |= {**vars(typed), **vars(model), **vars(layout), **vars(given)}
    return compare(
        plan, settings, folder=folder, restart=restart, processes=processes, device=device
    )


def _check(options: FeedbackOptions, scenario: Scenario) -> None:
    require(not scenario.markov, "the paper's channel has no directions to report")
    require(
        options.codecs and options.bits and options.speeds,
        "--codecs, --bits and --speeds need at least one value",
    )
    for speed in options.speeds:
        scenario.at_speed(speed)
    require_range("loss", options.loss, 0, 1)
    require_range("subbands", options.subbands, 1, scenario.num_subcarriers // SPACING)
    require_range("the OFDM symbols in a slot", scenario.symbols_a_slot, 1)
    noise_variance(options.snr, 1, 1)
    gaussian_step(options.echo_bits)
    specs = metric_specs(list(options.metrics))
    for name in options.metrics:
        usable = name in specs and not specs[name].needs_estimate
        require(usable, f"the metric {name} needs an estimate, and a codec gives only directions")


def _slots(options: FeedbackOptions, scenario: Scenario) -> tuple[int, int, int]:
    """The slots, the warm-up and the reports' age; those not given fit themselves to a file."""
    slots, warm_up, ahead = options.slots, options.warm_up, options.ahead
    if slots is None:
        slots = min(_SLOTS, scenario.stored_slots or _SLOTS)
    if warm_up is None:
        most = _WARM_UP if slots > _WARM_UP + 1 else (slots - 1) // 2
        warm_up = max(0, min(most, slots - 1 - (ahead or 0)))
    if ahead is None:
        ahead = 1 if slots - warm_up > 1 else 0
    ports = scenario.user_antennas * scenario.num_antennas
    require_memory("a group of users", 8 * _USERS * slots * ports * scenario.num_subcarriers)
    return slots, warm_up, ahead


def _methods(
    codecs: Mapping[str, Any], options: FeedbackOptions, scenario: Scenario, by_speed: bool
) -> list[CodecMethod]:
    """Each codec at each budget on fresh reports, then at the speeds' budgets on late ones."""
    fresh, late = [], []
    for name, own in codecs.items():
        budgets, speed_budgets = list(options.bits), list(options.speed_bits)
        if isinstance(own, Codec):
            budgets = speed_budgets = [own.bits]
        elif own is None and name in CODECS and CODECS[name].fixed_size:
            budgets, speed_budgets = budgets[:1], []
        fresh += [(name, bits) for bits in budgets]
        late += [(name, bits) for bits in speed_budgets]
    size = scenario.num_subcarriers
    fresh += [(ECHO, pilot_count(overhead, size, (0, 0))) for overhead in options.echo_overheads]
    curves = {(*entry, 0, False): ["bits"] for entry in [*fresh, (UNQUANTISED, 0)]}
    if by_speed:
        predicts = (False, True) if options.ahead else (False,)
        for entry, predicted in product([*late, (UNQUANTISED, 0)], predicts):
            curves.setdefault((*entry, options.ahead or 0, predicted), []).append("speed")
    methods = [CodecMethod(*x, options, on, codecs.get(x[0])) for x, on in curves.items()]
    for method in methods:
        if method.counted and method.codec not in (ECHO, UNQUANTISED):
            Encoder(method.coder, scenario.array, options.subbands, method.budget)
    return methods
