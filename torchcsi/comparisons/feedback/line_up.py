"""The rows of a comparison: each contender at each budget, delay and period."""

from dataclasses import replace
from typing import NamedTuple

from torchcsi.channels.scenario import Scenario
from torchcsi.checks import require
from torchcsi.comparisons.feedback.contender import Contender
from torchcsi.comparisons.feedback.fitting import cell_pilots_of
from torchcsi.comparisons.feedback.method import SchemeMethod
from torchcsi.comparisons.feedback.options import FeedbackOptions
from torchcsi.feedback.building import allowed_ranks
from torchcsi.feedback.echo.overhead import pilot_count
from torchcsi.feedback.registry import CODECS
from torchcsi.link.registry import ECHO, UNQUANTISED
from torchcsi.link.scheme import Scheme

_WITHOUT_RIVAL = ("etype2", "type1", ECHO)  # the rival itself, and those that have other budgets


class Timing(NamedTuple):
    """When reports are sent and used.

    Attributes:
        periods: each in slots.
        built_in_delay: the report delay that a network's channel prescribes, rounded to slots.
            The scored channels have it already, so it only tells a UE how far to predict.
        compares_speeds: whether there is a curve against speed, whose reports are used late.
    """

    periods: list[int]
    built_in_delay: int
    compares_speeds: bool


class _Entry(NamedTuple):
    contender: Contender
    budget: int
    delay: int
    curves: tuple[str, ...]


def line_up(
    contenders: list[Contender],
    options: FeedbackOptions,
    scenario: Scenario,
    timing: Timing,
    subcarrier_spacing: float,
) -> list[SchemeMethod]:
    """All rows, in the order of the table.

    The curves against bits and period have reports that are used without delay. After them come the
    delayed reports of the curve against speed.
    """
    rival = next((one.name for one in contenders if one.kind == "etype2"), None)
    cell_pilots = cell_pilots_of(options, scenario)
    methods: dict[str, SchemeMethod] = {}
    for entry in _entries(contenders, options, scenario, timing):
        for period in timing.periods:
            delay = entry.delay + timing.built_in_delay
            for aheads in _slots_to_describe(entry.contender, delay, period):
                method = SchemeMethod(
                    contender=entry.contender,
                    budget=entry.budget,
                    delay=entry.delay,
                    period=period,
                    aheads=aheads,
                    options=options,
                    subcarrier_spacing=subcarrier_spacing,
                    cell_pilots=cell_pilots,
                    curves=entry.curves,
                    rival=None if entry.contender.kind in _WITHOUT_RIVAL else rival,
                )
                methods[method.name] = _merged(method, methods.get(method.name))
    return list(methods.values())


def _entries(
    contenders: list[Contender], options: FeedbackOptions, scenario: Scenario, timing: Timing
) -> list[_Entry]:
    bound = Contender(UNQUANTISED, UNQUANTISED)
    echo = Contender(ECHO, ECHO)
    at_once = []
    late = []
    for contender in contenders:
        for bits in _budgets(contender, options, scenario, against_speed=False):
            at_once.append((contender, bits))
        for bits in _budgets(contender, options, scenario, against_speed=True):
            late.append((contender, bits))
    for overhead in options.echo_overheads:
        at_once.append((echo, pilot_count(overhead, scenario.num_subcarriers, guard=(0, 0))))
    at_once.append((bound, 0))
    late.append((bound, 0))

    entries = [_Entry(contender, bits, 0, ("bits", "period")) for contender, bits in at_once]
    if timing.compares_speeds:
        delay = options.ahead or 0
        entries += [_Entry(contender, bits, delay, ("speed",)) for contender, bits in late]
    return entries


def _budgets(
    contender: Contender, options: FeedbackOptions, scenario: Scenario, against_speed: bool
) -> list[int]:
    if contender.own_size is not None:
        layers = max(allowed_ranks(options.rank, scenario.num_antennas))
        return [contender.own_size * (1 if contender.code.joint_layers else layers)]
    if contender.kind in CODECS and CODECS[contender.kind].fixed_size:
        return [] if against_speed else [options.bits[0]]
    return list(options.speed_bits if against_speed else options.bits)


def _slots_to_describe(contender: Contender, delay: int, period: int) -> list[tuple[int, ...]]:
    """For each way in which the contender runs, the slots after a measurement that it describes.

    A report is in use from `delay` slots after its measurement, for `period` slots. The Doppler
    codebook describes them all. Another scheme on CSI-RS runs twice: as measured, and predicted for
    the middle of that time. A scheme with pilots of its own has no such predictor.
    """
    if contender.has_intervals:
        return [tuple(range(delay, delay + period))]
    middle = delay + (period - 1) // 2
    uses_csi_rs = contender.scheme.pilots is Scheme.pilots  # it has not overridden the default
    if middle > 0 and uses_csi_rs:
        return [(0,), (middle,)]
    return [(0,)]


def _merged(method: SchemeMethod, same_name: SchemeMethod | None) -> SchemeMethod:
    """One method for both, if the same row is on two curves."""
    if same_name is None:
        return method
    require(
        same_name.contender == method.contender,
        f"the label {method.contender.name!r} is taken; give your codec another",
    )
    return replace(method, curves=tuple(dict.fromkeys(same_name.curves + method.curves)))
