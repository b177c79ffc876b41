"""Scores what an estimator has acquired: its error, its overhead and the plan's other metrics."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.source import Channels
from torchcsi.checks import require
from torchcsi.comparisons.estimators.options import LinkOptions
from torchcsi.comparisons.plan import Point
from torchcsi.comparisons.trials import Trials
from torchcsi.estimators.prediction import predict_slots
from torchcsi.feedback.echo.schemes import Acquisition
from torchcsi.io.formats.records import Record
from torchcsi.metrics.summary import Samples


def scored_slots(trials: Trials, only_one: bool) -> Tensor:
    """A mask [B trials, T slots]: one slot of each trial, or all slots after the warm-up."""
    plan = trials.plan
    slots = torch.arange(plan.num_slots, device=trials.device)
    if only_one:
        return slots == trials.anchors[:, None]
    return (slots >= plan.sampling.warm_up + plan.ahead).expand(plan.blocks.trials, -1)


def score(
    name: str,
    acquired: Acquisition,
    channels: Channels,
    slots: Tensor,
    trials: Trials,
    point: Point,
    options: LinkOptions,
) -> Samples:
    """The samples of the method `name` on the `slots` [B, T] of its `channels` [B, T, M, ·].

    Each trial has an "error", an "energy" and an "overhead", beside the metrics. "expected" is the
    error that the estimator reported of itself. Stratified trials also have a "weight", by which
    their other samples are already multiplied.
    """
    scenario = trials.scenario
    size = scenario.num_subcarriers
    in_use = scenario.in_use(_when_used(acquired.estimate.band, trials, options))
    found = _on_slots(in_use, slots)
    truth = _on_slots(channels, slots)
    error = truth.squared_error(found, size)
    require(error.isfinite().all(), f"method {name} returned NaN or infinity")

    # On the paper's channel, the rare trials with many taps are drawn more often than they occur,
    # by the factor `favour`. The weights undo that (importance sampling).
    weights = slots.sum(1) / (trials.favour * slots).sum(1)
    pilots = acquired.num_pilots.double().mean(1)
    samples = {
        "error": (error.sum((1, 2)) * weights).tolist(),
        "energy": (truth.energy().sum((1, 2)) * weights).tolist(),
        "overhead": (pilots / size).tolist(),
    }
    expected = acquired.estimate.error_var
    if expected is not None and not options.ahead:
        samples["expected"] = ((expected * slots).sum(1) * weights).tolist()
    if trials.plan.blocks.stratified:
        samples["weight"] = weights.tolist()
    outcome = trials.outcome(point, truth, float(pilots.mean()), estimate=found)
    return samples | trials.score(outcome, weights)


@dataclass(frozen=True)
class PerfectKnowledge:
    """The bound on a rate: the gNB knows the channel, and spends no pilots."""

    scores_one_slot: bool

    name = "perfect"
    slow = False

    def describe(self) -> Record:
        return {"label": "Perfect CSIT (oracle)", "scheme": "joint"}

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        slots = scored_slots(trials, self.scores_one_slot)
        truth = _on_slots(trials.channels.by_antenna(), slots)
        return [trials.score(trials.outcome(point, truth, 0, estimate=truth)) for point in points]


def _when_used(estimate: Channels, trials: Trials, options: LinkOptions) -> Channels:
    """Each slot's estimate [B, T, M, ·] moved to the slot in which the gNB uses it."""
    if not options.ahead:
        return estimate
    if options.predict:
        response = estimate.response(trials.scenario.num_subcarriers)
        predicted = predict_slots(response, trials.scenario.array, options.ahead)
        estimate = Channels(predicted, in_frequency=True)
    return replace(estimate, values=estimate.values.roll(options.ahead, 1))


def _on_slots(channels: Channels, slots: Tensor) -> Channels:
    """The `slots` [B, T] of [B, T, M, ·], as UEs with one antenna: [B, scored slots, 1, M, ·]."""
    chosen = channels.values[slots]
    return replace(channels, values=chosen.unflatten(0, (len(slots), -1, 1)))
