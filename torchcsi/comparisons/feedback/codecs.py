"""A codec at a budget and a report period, as a method."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.source import Channels
from torchcsi.comparisons.feedback.options import FeedbackOptions
from torchcsi.comparisons.runner.plan import Plan, Point
from torchcsi.comparisons.runner.trials import Trials
from torchcsi.estimators.csi_rs import interpolated
from torchcsi.estimators.prediction import ChannelPredictor
from torchcsi.feedback.building import allowed_ranks
from torchcsi.feedback.codec import Codec, checked_directions
from torchcsi.feedback.csi import unquantised_csi
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.io.formats.records import Record
from torchcsi.io.formats.results_file import UNQUANTISED, codec_name, describe_codec
from torchcsi.metrics.summary import Samples
from torchcsi.plugins import imported
from torchcsi.sensing.noise import add_noise, noise_variance
from torchcsi.sensing.slots import run_slots
from torchcsi.tensors import uniform

LOSSES, _CSI_RS = 1, 2  # streams of draws
_HELD = 3  # reports before the first scored slot that may still be in use, if later ones are lost

View = tuple[Tensor, Tensor]
"""What users know for a report: directions [B, intervals, V, S, M], and a response [B, R, M, N]."""


@dataclass(frozen=True)
class CodecMethod:
    """A report every `period` slots, in use from `age` slots after its measurement to the next.

    Attributes:
        budget: the most bits of a report's precoder.
        predicts: whether it describes the middle of that time, or with the Doppler codebook all.
        own: the user's codec, if it was given as an object.
    """

    codec: str
    budget: int
    age: int
    predicts: bool
    period: int
    options: FeedbackOptions
    curves: list[str]
    own: Any = None

    slow = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "coder"}

    @cached_property
    def coder(self) -> Any:
        """What `Encoder` takes, or a function from directions to directions."""
        if self.own is None and ":" in self.codec:
            return imported(self.codec)
        return self.codec if self.own is None else self.own

    @property
    def counted(self) -> bool:
        """Whether the station decodes from bits alone."""
        return isinstance(self.coder, str | Codec | type)

    @property
    def name(self) -> str:
        return codec_name(self.codec, self.budget, self.age, self.predicts, self.period)

    @property
    def reports_cqi(self) -> bool:
        return self.options.rank is not None

    @property
    def aheads(self) -> range:
        """The slots after its own that a report describes."""
        if self.codec.startswith("doppler"):
            return range(self.age, self.age + self.period)
        ahead = self.age + (self.period - 1) // 2 if self.predicts else 0
        return range(ahead, ahead + 1)

    def describe(self) -> Record:
        entry = (self.codec, self.budget, self.age, self.predicts, self.period)
        return describe_codec(*entry, self.curves, self.counted)

    def ends(self, plan: Plan) -> tuple[Encoder, Decoder]:
        options = self.options
        settings = (self.coder, plan.scenario.array, plan.subbands, self.budget)
        more: dict[str, Any] = {"rank": options.rank, "subband_cqi": options.subband_cqi}
        more |= {"window": options.window, "intervals": len(self.aheads)}
        return Encoder(*settings, snr_db=options.snr, **more), Decoder(*settings, **more)

    def report_slots(self, trials: Trials) -> range:
        """The blocks take turns in where their reports fall among the scored slots."""
        plan, period = trials.plan, self.period
        first = plan.sampling.warm_up - trials.block % min(period, plan.sampling.warm_up + 1)
        needs_all = not self.counted or self.codec != UNQUANTISED and self._has_memory(plan)
        earlier = (
            first // period if needs_all else min(first // period, _HELD * bool(self.options.loss))
        )
        return range(first - period * earlier, plan.num_slots - self.age, period)

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        """The samples are the "bits" of a report, and the metrics'."""
        plan, slots = trials.plan, self.report_slots(trials)
        views = self._views(trials, points[0])
        lost = uniform((plan.num_slots, plan.users), trials.rng(LOSSES)) < self.options.loss
        held, cqi, bits = self._reports(plan, views, lost[slots].to(trials.device))
        since = torch.arange(plan.sampling.warm_up, plan.num_slots - self.age) - slots.start
        report, interval = since // self.period, since % self.period % held.shape[2]
        layers, cqi = held[:, report, interval], cqi[:, report]
        used = Channels(trials.channels.values[:, -len(since) :], in_frequency=True)
        # A user who does not predict needs CSI-RS only for its reports.
        pilots = (
            plan.scenario.num_antennas
            * plan.scenario.blocks
            / (1 if self.predicts else self.period)
        )
        outcome = trials.outcome(points[0], used, pilots, reported=layers, cqi=cqi)
        return [{**trials.score(outcome), "bits": [float(bits[:, report[0] :].double().mean())]}]

    def check(self, plan: Plan) -> list[str]:
        """Refuses what cannot run, and returns any notes."""
        return self.ends(plan)[0].notes if self.counted and self.codec != UNQUANTISED else []

    def _views(self, trials: Trials, point: Point) -> list[View]:
        """One for each report. The methods at a point share what the users know."""
        methods = [x for x in trials.plan.methods_at(point) if type(x) is CodecMethod]
        known, views = trials.shared("views", lambda: self._seen(trials, methods)), []
        for slot in self.report_slots(trials):
            layers = torch.stack([known[slot, ahead][0] for ahead in self.aheads], 1)
            views.append((layers, known[slot, self.aheads[0]][1]))
        return views

    def _seen(self, trials: Trials, methods: list[Any]) -> dict[tuple[int, int], View]:
        """The users' layers and response, for each slot and each `ahead` that `methods` need."""
        plan, antennas = trials.plan, trials.scenario.user_antennas
        wanted = {(t, k) for x in methods for t in x.report_slots(trials) for k in x.aheads}
        predictor = ChannelPredictor(plan.scenario.array, max(k for _, k in wanted))
        rank = min(antennas, max(allowed_ranks(self.options.rank, plan.scenario.num_antennas)))
        known, firsts = {}, {x.aheads[0] for x in methods}
        for slot, response in enumerate(self._estimated(trials).unbind(1)):
            predictor.observe(response)
            for ahead in (k for t, k in wanted if t == slot):
                predicted = predictor.predict(ahead).unflatten(0, (-1, antennas))
                layers = user_layers(predicted, plan.subbands, rank)
                known[slot, ahead] = (layers, predicted if ahead in firsts else torch.empty(0))
        return known

    def _estimated(self, trials: Trials) -> Tensor:
        """[B·R, T, M, N], as the users have it. What a file has no signal in was not measured."""
        response, scenario = trials.channels.by_antenna().values, trials.scenario
        if scenario.holds_directions:
            return response
        noise_var = noise_variance(self.options.snr, 1, 1)
        noisy = add_noise(response, noise_var, generator=trials.rng(_CSI_RS))
        if self.options.user_channel == "csi-rs":
            noisy = interpolated(noisy, scenario.values_a_block, noise_var)
        return noisy * response.flatten(2).any(2)[..., None, None]

    def _has_memory(self, plan: Plan) -> bool:
        return self.ends(plan)[0].has_memory

    def _reports(self, plan: Plan, views: list[View], lost: Tensor) -> tuple[Tensor, ...]:
        """What the station holds after each report: layers [B, reports, ...], CQI and bits."""
        if self.codec == UNQUANTISED:
            found = [self._exact(plan, *view) for view in views]
        elif self.counted:
            encoder, decoder = self.ends(plan)

            def user(t: int, _: None) -> tuple[Tensor, Tensor]:
                layers, response = views[t]
                bits = encoder.encode(layers, None if plan.scenario.holds_directions else response)
                encoder.lost(lost[t])
                return bits, lost[t]

            def station(report: tuple[Tensor, Tensor], _: None, state: None) -> tuple[Any, None]:
                decoder.step(*report)
                length = decoder.part2_length.where(
                    decoder.rank > 0, encoder.bits - encoder.part1_bits
                )
                return (decoder.layers, decoder.cqi, encoder.part1_bits + length), state

            found, _ = run_slots(len(views), lambda t, _: None, user, station, None)
        else:
            seen = torch.stack([layers[:, 0, 0] for layers, _ in views], 1)
            sent = checked_directions(self.coder(seen.clone(), self.budget), seen.shape, self.codec)
            found, last, none = [], 0 * sent[:, 0], lost[0] * 0
            for direction, gone in zip(sent.unbind(1), lost, strict=True):
                last = last.where(gone[:, None, None], direction)
                found.append((last[:, None, None], none, none + self.budget))
        return tuple(torch.stack(column, 1) for column in zip(*found, strict=True))

    def _exact(self, plan: Plan, layers: Tensor, response: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The users' own directions, at the rank and the CQI that they would report."""
        none = torch.zeros(len(layers), dtype=torch.long, device=layers.device)
        if self.options.rank is None or plan.scenario.holds_directions:
            return layers, none, none
        ranks = allowed_ranks(self.options.rank, plan.scenario.num_antennas)
        csi = unquantised_csi(layers, response, plan.subbands, ranks, self.options.snr)
        return csi.layers, csi.cqi, none
