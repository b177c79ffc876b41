"""Fits the defaults of `feedback` to the channels and codecs given, and refuses what cannot run."""

from dataclasses import replace

from torchcsi.channels.scenario import Scenario
from torchcsi.checks import require, require_memory, require_range
from torchcsi.comparisons.feedback.contender import Contender
from torchcsi.comparisons.feedback.options import FeedbackOptions
from torchcsi.comparisons.plan import metric_specs
from torchcsi.feedback.building import allowed_ranks, has_two_parts
from torchcsi.feedback.echo.quantiser import MAX_BITS
from torchcsi.feedback.registry import CODECS
from torchcsi.feedback.subbands import Subbands, count_subbands
from torchcsi.io.formats.design import fitting_design
from torchcsi.link.cell_pilots import CellPilots
from torchcsi.options import Usual

GROUP = 4
"""UEs that are served together in the rate. They also share a scheme's own pilots."""

_SLOTS = 30
_WARM_UP = 16
_BYTES_PER_VALUE = 8  # complex64


def with_slots(options: FeedbackOptions, scenario: Scenario) -> FeedbackOptions:
    """With the slots, the warm-up and the delay filled in, so that they fit a short file."""
    slots = options.slots
    if slots is None:
        slots = min(_SLOTS, scenario.stored_slots or _SLOTS)
    require_range("slots", slots, 1, scenario.stored_slots or 10**6)
    values_per_slot = scenario.user_antennas * scenario.num_antennas * scenario.num_subcarriers
    require_memory("a group of UEs", _BYTES_PER_VALUE * GROUP * slots * values_per_slot)

    warm_up = options.warm_up
    if warm_up is None:
        usual = _WARM_UP if slots > _WARM_UP + 1 else (slots - 1) // 2
        warm_up = max(0, min(usual, slots - 1 - (options.ahead or 0)))

    ahead = options.ahead
    if ahead is None:
        has_room = slots - warm_up > 1
        is_late_already = scenario.report_delay is not None
        ahead = 1 if has_room and not is_late_already else 0
    return replace(options, slots=slots, warm_up=warm_up, ahead=ahead)


def with_rank(
    options: FeedbackOptions, scenario: Scenario, contenders: list[Contender]
) -> FeedbackOptions:
    """With the default budgets scaled by the rank, and a rank for all if one codec needs it."""
    if options.rank is None:
        kinds = [one.kind for one in contenders if one.kind in CODECS]
        needs_rank = any(has_two_parts(kind, None) for kind in kinds)
        return replace(options, rank="1") if needs_rank else options

    ranks = allowed_ranks(options.rank, scenario.num_antennas)
    require(
        ranks[0] <= scenario.user_antennas,
        f"rank {ranks[0]} needs --user-antennas {ranks[0]} or more",
    )
    return replace(
        options,
        rank="auto" if options.rank == "auto" else ",".join(map(str, ranks)),
        bits=_for_all_layers(options.bits, max(ranks)),
        speed_bits=_for_all_layers(options.speed_bits, max(ranks)),
    )


def _for_all_layers(budgets: tuple[int, ...], layers: int) -> tuple[int, ...]:
    is_per_layer = isinstance(budgets, Usual)  # the defaults are, and typed budgets are not
    return tuple(bits * layers for bits in budgets) if is_per_layer else budgets


def with_echo_where_it_fits(options: FeedbackOptions, scenario: Scenario) -> FeedbackOptions:
    """Without the default echo where it cannot run: it needs every subcarrier, and has no rank."""
    fits = options.rank is None and not scenario.holds_directions and scenario.spacing == 1
    if fits:
        return options
    is_asked_for = options.echo_overheads and not isinstance(options.echo_overheads, Usual)
    require(
        not is_asked_for,
        "the echo needs every subcarrier of a channel, and reports no rank; "
        "pass --echo-overheads without a value",
    )
    return replace(options, echo_overheads=())


def cell_pilots_of(options: FeedbackOptions, scenario: Scenario) -> CellPilots | None:
    """The pilots that take the place of CSI-RS, if the options ask for any."""
    kind = options.user_channel
    if kind == "csi-rs" or kind == "noisy" or scenario.holds_directions:
        return None
    full_csi_rs = scenario.num_antennas * (scenario.num_subcarriers // scenario.values_a_block)
    count = max(1, full_csi_rs // 16) if options.pilot_count is None else options.pilot_count
    design = None
    if options.pilots is not None and kind == "compressive":
        design = fitting_design(options.pilots, scenario, guard=(0, 0)).pilots
        count = len(design)
    require_range("pilot_count", count, 1, full_csi_rs)
    return CellPilots(
        kind=kind,
        count=count,
        num_ports=scenario.num_antennas,
        num_subcarriers=scenario.num_subcarriers,
        values_per_prb=scenario.values_a_block,
        design=design,
    )


def speeds_of(options: FeedbackOptions, scenario: Scenario) -> list[float | None]:
    """In km/h; None stands for the channels' own."""
    keeps_own = scenario.has_own_speeds and isinstance(options.speeds, Usual)
    if scenario.store is not None or keeps_own:
        return [None]
    for speed in options.speeds:
        scenario.at_speed(speed)  # refuses a speed that the model cannot have
    return list(dict.fromkeys(options.speeds))


def periods_in_slots(options: FeedbackOptions, slot_seconds: float) -> list[int]:
    slot_ms = 1e3 * slot_seconds
    periods = [period_ms / slot_ms for period_ms in options.periods] or [1]
    require(
        all(0.5 < period < 1e6 and abs(period - round(period)) < 1e-6 for period in periods),
        f"--periods are whole numbers of slots, which last {slot_ms:g} ms",
    )
    return sorted({round(period) for period in periods})


def check(
    options: FeedbackOptions, scenario: Scenario, subbands: Subbands, contenders: list[Contender]
) -> None:
    """Refuse what cannot run, before any work starts."""
    options.check()
    require(
        not scenario.markov,
        "the paper's channel has no directions to report; use a 3GPP model such as --channel uma",
    )
    require(
        contenders and options.bits and options.speeds,
        "--codecs, --bits and --speeds need at least one value",
    )
    require_range("cell_users", options.cell_users, GROUP)
    require_range("echo_bits", options.echo_bits, 1, MAX_BITS)
    require_range("the OFDM symbols in a slot", scenario.symbols_a_slot, 1)

    values_per_subband = 1 if scenario.holds_directions else scenario.values_a_block
    most_subbands = scenario.num_subcarriers // values_per_subband
    require_range("subbands", count_subbands(subbands), 1, most_subbands)

    for contender in contenders:
        require(
            options.rank is None or not contender.is_function,
            f"{contender.name} has no bits, so no --rank; make it a Codec",
        )
    specs = metric_specs(list(options.metrics))
    for name in options.metrics:
        require(
            name in specs and not specs[name].needs_estimate,
            f"the metric {name} needs an estimate, and a codec gives only directions",
        )
