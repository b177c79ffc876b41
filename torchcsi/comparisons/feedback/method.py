"""A row of the comparison: one scheme at one budget, delay and period, in the simulator."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torchcsi.channels.source import Channels
from torchcsi.comparisons.feedback.contender import Contender
from torchcsi.comparisons.feedback.options import FeedbackOptions
from torchcsi.comparisons.feedback.uncounted import ThroughFunction
from torchcsi.comparisons.plan import Plan, Point
from torchcsi.comparisons.trials import Trials
from torchcsi.feedback.building import allowed_ranks
from torchcsi.io.formats.records import Record
from torchcsi.link.air import Air
from torchcsi.link.cell_pilots import CellPilots
from torchcsi.link.receiver import CsiRsMeasurements, MeasurementSource, Occasion
from torchcsi.link.registry import SCHEMES, UNQUANTISED
from torchcsi.link.schedule import Schedule
from torchcsi.link.scheme import Scheme, SchemeSetup
from torchcsi.link.simulator import LinkResult, simulate
from torchcsi.metrics.summary import Samples


@dataclass(frozen=True, kw_only=True)
class SchemeMethod:
    """What the runner measures on each block of UEs.

    Attributes:
        budget: the most bits of a report's PMI; for the echo, its pilots.
        delay: whole slots from a report's measurement to its use.
        period: slots from one report to the next.
        aheads: the slots that a report describes, counted from its measurement; (0,) for a UE that
            does not predict.
        subcarrier_spacing: in Hz.
        cell_pilots: the pilots that the cell sends in place of CSI-RS, if any.
        curves: the plots that show it.
        rival: the name of the contender to which its paired gap is reported.
    """

    contender: Contender
    budget: int
    delay: int
    period: int
    aheads: tuple[int, ...]
    options: FeedbackOptions
    subcarrier_spacing: float
    cell_pilots: CellPilots | None
    curves: tuple[str, ...]
    rival: str | None

    slow = False

    @property
    def name(self) -> str:
        return self._name_with(self.contender.name)

    @property
    def own(self) -> Any:
        """The user's code, so that a resumed run notices when it has changed."""
        return self.contender.inputs

    @property
    def predicts(self) -> bool:
        return self.aheads != (0,)

    @property
    def reports_cqi(self) -> bool:
        return self.options.rank is not None and self.contender.scheme.reports_cqi

    def describe(self) -> Record:
        label = self.contender.label
        is_stale = (self.delay > 0 or self.period > 1) and not self.predicts
        return {
            "label": f"{label}, predicted" if self.predicts else label,
            "kind": self.contender.kind,
            "scheme": "stale" if is_stale else "joint",  # the plots draw stale ones dashed
            "reference": None if self.rival is None else self._name_with(self.rival),
            "curves": list(self.curves),
            "columns": {
                "codec": self.contender.name,
                "budget": self.budget,
                "age": self.delay,
                "predicts": self.predicts,
            },
            "period": self.period,
        }

    def saved_samples(self, samples: Samples, format_version: int) -> Samples | None:
        """Its samples from a block that was saved in that format, or None if they would differ."""
        kind = self.contender.kind
        if format_version >= 4:
            return samples
        # Before format 4 the schemes had simulators of their own, and the CQI had fewer values.
        has_changed = kind in SCHEMES and (kind != UNQUANTISED or self.options.loss > 0)
        # With many losses, a codec without memory also had too few reports to fall back on.
        starts_earlier = self.options.loss > 0.2
        if has_changed or starts_earlier or self.options.rank is not None:
            return None
        if format_version == 3:
            return samples
        # Format 2 had another encoder for eType II, which also starts the predictive codec, and
        # another predictor.
        if kind not in ("type1", UNQUANTISED) or self.predicts:
            return None
        return {"sgcs": samples["sgcs"], "net_rate": samples["rate"], "bits": samples["bits"]}

    def build(self, plan: Plan) -> Scheme:
        """A new instance of the scheme, for one end of the link."""
        scenario = plan.scenario
        setup = SchemeSetup(
            array=scenario.array,
            num_subcarriers=scenario.num_subcarriers,
            subbands=plan.subbands,
            num_ues=plan.users,
            ue_antennas=scenario.user_antennas,
            bits=self.budget,
            codec=self.contender.code,
            weights=self.contender.weights_to_load,
            rank=self.options.rank,
            subband_cqi=self.options.subband_cqi,
            window=self.options.window,
            intervals=len(self.aheads),
            num_taps=scenario.num_taps,
            echo_bits=self.options.echo_bits,
            cell_pilots=self.cell_pilots,
        )
        return self.contender.scheme(setup)

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        """The metrics of each UE or group of UEs, and what the scheme spent on this block."""
        (point,) = points
        air = trials.shared("air", partial(self._air, trials))
        csi_rs: MeasurementSource = trials.shared(
            "csi-rs", partial(self._csi_rs, trials, point, air)
        )
        if self.contender.is_function:
            csi_rs = ThroughFunction(
                csi_rs,
                self.occasions(trials),
                self.contender.code,
                self.budget,
                self.contender.name,
            )
        schedule = self._schedule(trials)
        result = simulate(partial(self.build, trials.plan), air, schedule, csi_rs)
        samples = _scores(result, trials, point, air, schedule)
        samples["bits"] = [self.budget if self.contender.is_function else result.payload_bits]
        samples["pilot_elements"] = [result.pilot_elements]
        samples["sounding_elements"] = [result.sounding_elements]
        return [samples]

    def occasions(self, trials: Trials) -> list[Occasion]:
        """When its UEs measure for a report."""
        has_memory = self.contender.is_function or self.build(trials.plan).has_memory
        slots = self._schedule(trials).report_slots(has_memory, self.options.loss)
        return [Occasion(slot, self.aheads) for slot in slots]

    def _name_with(self, contender: str) -> str:
        name = f"{contender}/{self.budget}/{self.delay}/{self.predicts:d}"
        return name if self.period == 1 else f"{name}/every {self.period}"

    def _schedule(self, trials: Trials) -> Schedule:
        warm_up = trials.plan.sampling.warm_up
        # The blocks of trials take turns at the phases. No report can come before slot 0.
        num_phases = min(self.period, warm_up + 1)
        return Schedule(
            num_slots=trials.plan.num_slots,
            warm_up=warm_up,
            period=self.period,
            delay=self.delay,
            phase=trials.block % num_phases,
            aheads=self.aheads,
        )

    def _air(self, trials: Trials) -> Air:
        return Air(
            trials.channels,
            trials.scenario,
            self.options,
            self.subcarrier_spacing,
            trials.rng,
            self.cell_pilots,
        )

    def _csi_rs(self, trials: Trials, point: Point, air: Air) -> CsiRsMeasurements:
        """The measurements for all the methods at this point, which share the UEs' receiver."""
        occasions = []
        for method in trials.plan.methods_at(point):
            assert isinstance(method, SchemeMethod)
            occasions += method.occasions(trials)
        highest_rank = max(allowed_ranks(self.options.rank, trials.scenario.num_antennas))
        num_layers = min(highest_rank, trials.scenario.user_antennas)
        return CsiRsMeasurements(air, trials.plan.subbands, num_layers, occasions)


def _scores(
    result: LinkResult, trials: Trials, point: Point, air: Air, schedule: Schedule
) -> Samples:
    """The metrics of what the gNB holds, on the true channels of the slots in which it is used."""
    channels = trials.channels
    # In a network a report is used a part of a slot later still, and `later` has those channels.
    response = channels.values if channels.later is None else channels.later
    response = response[:, schedule.scored_slots]
    if channels.sinr_db is not None:
        # The metrics know one SNR, so each UE's own goes into the gain of its channel.
        mean_db = air.snr_db.mean()
        gains = (10 ** ((air.snr_db - mean_db) / 20)).float()
        response = response * gains[:, None, None, None, None]
        point = point._replace(snr=float(mean_db))
    truth = Channels(response, in_frequency=True)
    outcome = trials.outcome(
        point, truth, result.pilot_elements, reported=result.layers, cqi=result.cqi
    )
    return trials.score(outcome)
