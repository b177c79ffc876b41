"""`compare_codecs`: from channels, codecs and budgets to results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchcsi.channels.options import BLOCK, BandOptions, ModelOptions
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import StoredSource
from torchcsi.checks import require, require_memory, require_range
from torchcsi.comparisons.feedback.codecs import CodecMethod
from torchcsi.comparisons.feedback.echo import EchoMethod
from torchcsi.comparisons.feedback.loop import SOUNDING_COMB, BeamformedPortsMethod, LoopMethod
from torchcsi.comparisons.feedback.options import FeedbackOptions
from torchcsi.comparisons.feedback.stored_channels import on_used_band, subbands_of
from torchcsi.comparisons.runner.compare import compare
from torchcsi.comparisons.runner.options import Sampling
from torchcsi.comparisons.runner.plan import Blocks, Plan, Point, metric_specs
from torchcsi.feedback.building import allowed_ranks, has_two_parts
from torchcsi.feedback.codec import Codec
from torchcsi.feedback.echo.overhead import pilot_count
from torchcsi.feedback.echo.quantiser import gaussian_step
from torchcsi.feedback.quality import WITHOUT_SIONNA, has_link_abstraction
from torchcsi.feedback.registry import CODECS
from torchcsi.feedback.subbands import Subbands, count_subbands
from torchcsi.io.formats.results_file import BEAMFORMED, BLIND_LOOP, ECHO, LOOP, UNQUANTISED
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.scenarios import Channel, names_a_file, scenario_of
from torchcsi.io.user_files.used_band import UsedBand
from torchcsi.options import Usual, by_name, records_of
from torchcsi.results.results import Results
from torchcsi.sensing.noise import noise_variance

RECORDS = (BandOptions, ModelOptions, FileOptions, FeedbackOptions)

_USERS = 4  # served together in the rate; they also share the echo's pilots, and so are a block
_STREAM = (3, 0, 0)
_SLOTS, _WARM_UP = 30, 16
# The schemes that are no codec. They report in every slot, with no rank or CQI.
_SCHEMES = {
    ECHO: EchoMethod,
    LOOP: LoopMethod,
    BLIND_LOOP: LoopMethod,
    BEAMFORMED: BeamformedPortsMethod,
}


def compare_codecs(
    channel: Channel = "uma",
    codecs: Sequence[Any] | Mapping[str, Any] = FeedbackOptions.codecs,
    *,
    uplink: Channel | None = None,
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
        uplink: for the closed loop on your own channels, the same users' uplink in the same form.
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
    file = getattr(scenario.store, "path", None)
    slots, warm_up, ahead = _slots(given, scenario)
    given = replace(given, slots=slots, warm_up=warm_up, ahead=ahead)
    blocks = max(2, -(-given.trials // _USERS))
    scenario = on_used_band(scenario, given, blocks * _USERS, range(min(warm_up, slots - 1), slots))
    if {LOOP, BEAMFORMED} & set(named):
        paired = None if uplink is None else scenario_of(uplink, band, model, layout)
        scenario = _with_uplink(scenario, paired, given)
    sizes = (scenario.num_subcarriers, scenario.spacing, scenario.holds_directions)
    subbands, given = subbands_of(given, *sizes), _fitted(given, scenario)
    _check(given, scenario, subbands)
    speeds = [None] if scenario.store else list(dict.fromkeys(given.speeds))
    points = [Point(given.snr, speed=speed) for speed in speeds]
    periods, step = _periods(given, model.slot_seconds), scenario.values_a_block
    curves = {"bits": points[:1], "speed": points}
    if len(periods) > 1:
        curves["period"] = points[:1]
    methods = _methods(named, given, scenario, periods, len(points) > 1 or ahead > 0)
    report = f"{count_subbands(subbands)} subbands"
    if given.rank is not None:
        report += f", rank {given.rank}"
    plan = Plan(
        command="feedback",
        description=f"{scenario.name}, {scenario.array}, {report}",
        scenario=scenario,
        methods=[*methods],
        curves=curves,
        metrics=_metrics(given, scenario),
        sampling=Sampling(trials=given.trials, warm_up=warm_up, seed=given.seed),
        blocks=Blocks(trials=_USERS, first=blocks, by_antenna=False, stream=_STREAM),
        num_slots=slots,
        users=_USERS,
        subbands=subbands,
        ahead=ahead,
        data_subcarriers=slice(step // 2, None, step),
    )
    notes = [note for method in methods for note in method.check(plan)]
    if given.rank is not None and not has_link_abstraction():
        notes.append(WITHOUT_SIONNA)
    plan = replace(plan, scenario=replace(scenario, notes=(*scenario.notes, *dict.fromkeys(notes))))
    settings = {"channel": "uma" if scenario.store else channel, "channels": file}
    settings |= {**vars(typed), **vars(model), **vars(layout), **vars(given)}
    settings["uplink"] = Path(str(uplink)) if uplink is not None and names_a_file(uplink) else None
    settings["subbands"] = count_subbands(subbands)
    return compare(
        plan, settings, folder=folder, restart=restart, processes=processes, device=device
    )


def _with_uplink(scenario: Scenario, paired: Scenario | None, options: FeedbackOptions) -> Scenario:
    require_range("sounding_period", options.sounding_period, 1)
    source = scenario.source
    if isinstance(source, StoredSource) and isinstance(band := source.store, UsedBand):
        store = None if paired is None else paired.store
        require(
            store is not None and store.shape == band.store.shape,
            f"this scheme needs an --uplink shaped like the channels; or take {BLIND_LOOP}",
        )
        assert store is not None
        scenario = replace(scenario, source=replace(source, uplink=replace(band, store=store)))
    else:
        require(paired is None, "a model draws its own uplink")
        scenario = scenario.with_uplink(options.carrier_ratio, options.calibration_error)
    tones = (
        scenario.user_antennas * scenario.blocks * BLOCK / SOUNDING_COMB / options.sounding_period
    )
    note = f"Beside its bits, a user who sounds takes {tones:g} uplink resource elements a slot"
    return replace(scenario, notes=(*scenario.notes, note))


def _fitted(options: FeedbackOptions, scenario: Scenario) -> FeedbackOptions:
    """With a rank for all if one codec has it anyway, and no echo where it would not compare."""
    if options.rank is not None:
        ranks = allowed_ranks(options.rank, scenario.num_antennas)
        options = replace(
            options, rank="auto" if options.rank == "auto" else ",".join(map(str, ranks))
        )
        for name in ("bits", "speed_bits"):
            if isinstance(getattr(options, name), Usual):  # the usual budgets are for one layer
                budgets = tuple(bits * max(ranks) for bits in getattr(options, name))
                options = replace(options, **{name: budgets})  # type: ignore[arg-type]
        antennas = scenario.user_antennas
        require(ranks[0] <= antennas, f"rank {ranks[0]} needs --user-antennas {ranks[0]} or more")
    elif any(name in CODECS and has_two_parts(name, None) for name in options.codecs):
        options = replace(options, rank="1")
    if options.rank is not None or scenario.holds_directions or scenario.spacing > 1:
        typed = options.echo_overheads and not isinstance(options.echo_overheads, Usual)
        require(not typed, "the echo needs every subcarrier of a channel, and reports no rank")
        options = replace(options, echo_overheads=())
    return options


def _periods(options: FeedbackOptions, slot_seconds: float) -> list[int]:
    """In slots."""
    slots = [period / 1e3 / slot_seconds for period in options.periods] or [1]
    require(
        all(0.5 < x < 1e6 and abs(x - round(x)) < 1e-6 for x in slots),
        f"--periods are whole numbers of slots, which last {1e3 * slot_seconds:g} ms",
    )
    return sorted({round(x) for x in slots})


def _metrics(options: FeedbackOptions, scenario: Scenario) -> list[str]:
    usual = ["sgcs"] if scenario.holds_directions else ["sgcs", "net_rate"]
    with_cqi = options.rank is not None and not set(_SCHEMES) & set(options.codecs)
    if with_cqi and not scenario.holds_directions:
        usual += ["throughput", "block_errors"] if has_link_abstraction() else ["shannon_rate"]
    return list(dict.fromkeys([*usual, *options.metrics]))


def _check(options: FeedbackOptions, scenario: Scenario, subbands: Subbands) -> None:
    require(not scenario.markov, "the paper's channel has no directions to report")
    require(
        options.codecs and options.bits and options.speeds,
        "--codecs, --bits and --speeds need at least one value",
    )
    for speed in options.speeds:
        scenario.at_speed(speed)
    require_range("cell_users", options.cell_users, _USERS)
    require_range("loss", options.loss, 0, 1)
    most = scenario.num_subcarriers // (1 if scenario.holds_directions else scenario.values_a_block)
    require_range("subbands", count_subbands(subbands), 1, most)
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
    require_range("slots", slots, 1, scenario.stored_slots or 10**6)
    ports = scenario.user_antennas * scenario.num_antennas
    require_memory("a group of users", 8 * _USERS * slots * ports * scenario.num_subcarriers)
    return slots, warm_up, ahead


def _methods(
    codecs: Mapping[str, Any],
    options: FeedbackOptions,
    scenario: Scenario,
    periods: list[int],
    by_speed: bool,
) -> list[CodecMethod]:
    """Each codec at each budget on fresh reports, then at the speeds' budgets on late ones."""
    fresh, late = [], []
    for name, own in codecs.items():
        budgets, speed_budgets = list(options.bits), list(options.speed_bits)
        if isinstance(own, Codec):
            layers = max(allowed_ranks(options.rank, scenario.num_antennas))
            budgets = speed_budgets = [own.bits * layers]
        elif own is None and name in CODECS and CODECS[name].fixed_size:
            budgets, speed_budgets = budgets[:1], []
        fresh += [(name, bits) for bits in budgets]
        late += [(name, bits) for bits in speed_budgets]
    size = scenario.num_subcarriers
    fresh += [(ECHO, pilot_count(overhead, size, (0, 0))) for overhead in options.echo_overheads]
    entries = [(x, 0, ["bits", "period"]) for x in [*fresh, (UNQUANTISED, 0)]]
    if by_speed:
        entries += [(x, options.ahead or 0, ["speed"]) for x in [*late, (UNQUANTISED, 0)]]
    curves: dict[tuple[Any, ...], list[str]] = {}
    for (name, budget), age, on in entries:
        for period in [1] if name in _SCHEMES else periods:
            # A report that is used in later slots is sent both as measured and as predicted.
            choices = [False]
            if age + (period - 1) // 2 > 0 and name not in _SCHEMES:
                choices.append(True)
            if name.startswith("doppler"):
                choices = [age + period > 1]
            for predicts in choices:
                curves.setdefault((name, budget, age, predicts, period), []).extend(on)
    methods = []
    for entry, on in curves.items():
        kind: Any = _SCHEMES.get(entry[0], CodecMethod)
        methods.append(kind(*entry, options, on, codecs.get(entry[0])))
        require(
            methods[-1].counted or options.rank is None, f"{entry[0]} has no bits, so no --rank"
        )
    return methods
