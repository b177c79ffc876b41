"""`compare_codecs`: from channels, codecs and budgets to a plan for the runner, and its results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import Scenario, with_model_defaults
from torchcsi.checks import require
from torchcsi.comparisons.feedback import fitting
from torchcsi.comparisons.feedback.contender import Contender
from torchcsi.comparisons.feedback.defaults import with_feedback_defaults
from torchcsi.comparisons.feedback.fitting import GROUP
from torchcsi.comparisons.feedback.line_up import Timing, line_up
from torchcsi.comparisons.feedback.method import SchemeMethod
from torchcsi.comparisons.feedback.options import SLOT_SECONDS, FeedbackOptions
from torchcsi.comparisons.feedback.stored_channels import on_used_band, subbands_of
from torchcsi.comparisons.feedback.unused import check_against_the_channels, check_feedback_options
from torchcsi.comparisons.groups import notes_on_groups
from torchcsi.comparisons.options import Sampling
from torchcsi.comparisons.plan import Blocks, Plan, Point
from torchcsi.comparisons.runner.compare import compare
from torchcsi.feedback.quality import WITHOUT_SIONNA, has_link_abstraction
from torchcsi.feedback.subbands import Subbands, count_subbands
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.scenarios import Channel, names_a_file, scenario_of
from torchcsi.io.user_files.uplink import with_stored_uplink
from torchcsi.link.simulator import sounding_elements
from torchcsi.options import by_name, defaults_of, records_of
from torchcsi.results.results import Results
from torchcsi.unused import UnusedOptions

RECORDS = (BandOptions, ModelOptions, FileOptions, FeedbackOptions)

_STREAM = (3, 0, 0)  # keeps the draws apart from those of other commands with the same seed
_DEFAULTS = defaults_of(*RECORDS) | {"slot_seconds": SLOT_SECONDS}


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
    """Run every codec and scheme on the same UEs and conditions, as `torchcsi feedback` does.

    Args:
        channel: a 3GPP model such as "uma" or "dense-urban", a file, or responses as for `sweep`.
        codecs: names such as "etype2" or "loop", your own `Codec` as a class or an object, and your
            own `Scheme` as a class; or a mapping from your labels to these. An object runs at its
            own number of bits.
        uplink: for a scheme with soundings on your own channels, the same UEs' uplink.
        folder: as for `sweep`, and so are `restart`, `processes` and `device`.
        options: the other flags of `torchcsi feedback`, such as `bits=[62, 111]` or `speeds=[3]`.
    """
    running = {"folder": folder, "restart": restart, "processes": processes, "device": device}
    return run_feedback(channel, codecs, uplink, options, running)


def run_feedback(
    channel: Channel,
    codecs: Sequence[Any] | Mapping[str, Any],
    uplink: Channel | None,
    options: dict[str, Any],
    running: dict[str, Any],
    unused: UnusedOptions | None = None,
) -> Results:
    """The work of `compare_codecs`. The command passes its own check for `unused` flags."""
    contenders = [
        Contender(name, name if own is None else own) for name, own in by_name(codecs).items()
    ]
    keywords = {"slot_seconds": SLOT_SECONDS, **options}
    keywords["codecs"] = [contender.name for contender in contenders]
    typed_band, model, layout, given = records_of(RECORDS, keywords)
    if unused is None:
        # Of an uplink that is no file, the rules only need to know that there is one.
        named = uplink if uplink is None or names_a_file(uplink) else "object"
        values = vars(typed_band) | vars(model) | vars(layout) | vars(given) | {"uplink": named}
        unused = UnusedOptions(values, _DEFAULTS)
    check_feedback_options(unused, channel, contenders)

    band, _ = with_feedback_defaults(channel, typed_band, model)
    # The stored settings get the values that a network's channel prescribes. They leave out the
    # default panel and band, which only `band` has.
    typed_band, model = with_model_defaults(channel, typed_band, model)
    scenario = scenario_of(channel, band, model, layout)
    file = getattr(scenario.store, "path", None)

    given = fitting.with_slots(given, scenario)
    assert given.slots is not None and given.warm_up is not None
    scored_slots = range(min(given.warm_up, given.slots - 1), given.slots)
    scenario = on_used_band(scenario, given, _num_groups(given) * GROUP, scored_slots)
    if any(contender.scheme.needs_soundings for contender in contenders):
        scenario = _with_uplink(scenario, uplink, band, layout, given)
    subbands = subbands_of(
        given, scenario.num_subcarriers, scenario.spacing, scenario.holds_directions
    )
    given = fitting.with_rank(given, scenario, contenders)
    given = fitting.with_echo_where_it_fits(given, scenario)
    fitting.check(given, scenario, subbands, contenders)
    check_against_the_channels(unused, scenario, given, contenders)
    plan = _plan(scenario, subbands, contenders, given, band, model)

    settings = {"channel": "uma" if scenario.store else channel, "channels": file}
    for record in (typed_band, model, layout, given):
        settings |= vars(record)
    settings["uplink"] = Path(str(uplink)) if uplink is not None and names_a_file(uplink) else None
    settings["subbands"] = count_subbands(subbands)
    if scenario.has_own_speeds and plan.points[0].speed is None:
        settings["speeds"] = None
    inputs = {"channels": channel, "uplink": uplink}
    return compare(plan, settings, defaults=_DEFAULTS, inputs=inputs, **running)


def _num_groups(options: FeedbackOptions) -> int:
    """The groups of UEs that hold the trials. A confidence interval needs at least two."""
    return max(2, math.ceil(options.trials / GROUP))


def _with_uplink(
    scenario: Scenario,
    uplink: Channel | None,
    band: BandOptions,
    layout: FileOptions,
    options: FeedbackOptions,
) -> Scenario:
    if scenario.store is None:
        require(uplink is None, "a model draws its own uplink, so leave out --uplink")
        return scenario.with_uplink(options.carrier_ratio, options.calibration_error)
    return with_stored_uplink(scenario, uplink, band, layout, options.uplink_variable)


def _plan(
    scenario: Scenario,
    subbands: Subbands,
    contenders: list[Contender],
    options: FeedbackOptions,
    band: BandOptions,
    model: ModelOptions,
) -> Plan:
    assert options.slots is not None and options.warm_up is not None and options.ahead is not None
    is_network = scenario.report_delay is not None
    snr = None if is_network else options.snr  # each UE of a network has its own SINR
    points = [Point(snr, speed=speed) for speed in fitting.speeds_of(options, scenario)]
    timing = Timing(
        periods=fitting.periods_in_slots(options, model.slot_seconds),
        built_in_delay=round((scenario.report_delay or 0) / model.slot_seconds),
        compares_speeds=len(points) > 1 or options.ahead > 0,
    )
    curves = {"bits": points[:1], "speed": points}
    if len(timing.periods) > 1:
        curves["period"] = points[:1]
    methods = line_up(contenders, options, scenario, timing, band.subcarrier_spacing)

    description = f"{scenario.name}, {scenario.array}, {count_subbands(subbands)} subbands"
    if options.rank is not None:
        description += f", rank {options.rank}"
    if scenario.report_delay is not None:
        description += f", every report {1e3 * scenario.report_delay:g} ms late"
    if (cell_pilots := methods[0].cell_pilots) is not None:
        description += f", {cell_pilots.count} {cell_pilots.kind} pilots"
    values_per_prb = scenario.values_a_block
    plan = Plan(
        command="feedback",
        description=description,
        scenario=scenario,
        methods=[*methods],
        curves=curves,
        metrics=_metrics(options, scenario, methods),
        sampling=Sampling(trials=options.trials, warm_up=options.warm_up, seed=options.seed),
        blocks=Blocks(trials=GROUP, first=_num_groups(options), by_antenna=False, stream=_STREAM),
        num_slots=options.slots,
        users=GROUP,
        subbands=subbands,
        ahead=options.ahead,
        data_subcarriers=slice(values_per_prb // 2, None, values_per_prb),  # each PRB's middle
    )
    notes = (*scenario.notes, *_notes(plan, methods, options))
    return replace(plan, scenario=replace(scenario, notes=notes))


def _metrics(
    options: FeedbackOptions, scenario: Scenario, methods: list[SchemeMethod]
) -> list[str]:
    metrics = ["sgcs"]
    if not scenario.holds_directions:
        metrics.append("net_rate")
        if all(method.reports_cqi for method in methods):
            has_bler = has_link_abstraction()
            metrics += ["throughput", "block_errors"] if has_bler else ["shannon_rate"]
    return list(dict.fromkeys([*metrics, *options.metrics]))


def _notes(plan: Plan, methods: list[SchemeMethod], options: FeedbackOptions) -> list[str]:
    """Building each scheme once also refuses a budget or a panel that it cannot take."""
    notes = notes_on_groups(plan.scenario, plan.metrics, GROUP)
    for method in methods:
        scheme = method.build(plan)
        notes += scheme.notes
        if scheme.needs_soundings:
            elements = sounding_elements(plan.scenario)
            notes.append(
                f"Beside its bits, each sounding takes {elements:g} uplink resource elements"
            )
    if options.rank is not None and not has_link_abstraction():
        notes.append(WITHOUT_SIONNA)
    return list(dict.fromkeys(notes))
