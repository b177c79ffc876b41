"""One block's channels, on which every method runs, and the scoring of what a method finds."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchcsi.channels.markov import stratified_sample
from torchcsi.channels.source import Channels
from torchcsi.checks import require
from torchcsi.comparisons.runner.plan import Plan, Point, metric_specs
from torchcsi.metrics.outcome import Outcome
from torchcsi.metrics.summary import Samples, sample_key
from torchcsi.tensors import seeded

Value = TypeVar("Value")

CHANNELS, _ANCHORS = 0, 4  # streams of draws; the methods use those between


class Draw(NamedTuple):
    """A block's users. Draws are addressed by the seed and the block, so any worker makes the same.

    Attributes:
        channels: [B users, T slots, R antennas, M ports, L taps or N subcarriers].
        anchors: [trials], each one's slot if only one is scored. A group of users shares it.
        favour: [trials, T], the factor by which a stratified draw favoured each slot.
    """

    block: int
    channels: Channels
    anchors: Tensor
    favour: Tensor

    @classmethod
    def of(cls, plan: Plan, block: int, speed: float | None, device: torch.device) -> "Draw":
        blocks, first = plan.blocks, plan.sampling.warm_up + plan.ahead
        groups, slots = torch.arange(blocks.trials) // plan.users, plan.num_slots
        anchors = first + blocks.anchors(groups, block, slots - first, _rng(plan, block, _ANCHORS))
        generator, users = _rng(plan, block, CHANNELS), blocks.trials // plan.trials_a_user
        if blocks.stratified and (model := plan.scenario.markov) is not None:
            taps, favour = stratified_sample(model, anchors, slots, generator)
            channels = Channels(taps[:, :, None])
        else:
            source = plan.scenario.at_speed(speed).source
            channels = source.draw(block * users, users, slots, generator)
            favour = torch.ones(blocks.trials, slots, dtype=torch.float64)
        return cls(block, channels.to(device), anchors.to(device), favour.to(device))


def _rng(plan: Plan, block: int, *address: int) -> torch.Generator:
    return seeded(plan.sampling.seed, *plan.blocks.stream, block, *address)


class Trials:
    """A draw, with whatever its methods work out once and share."""

    def __init__(self, plan: Plan, draw: Draw) -> None:
        self.plan, self.scenario, self.device = plan, plan.scenario, draw.favour.device
        self.block, self.channels, self.anchors, self.favour = draw
        self._shared: dict[Hashable, Any] = {}

    def rng(self, *address: int) -> torch.Generator:
        return _rng(self.plan, self.block, *address)

    def shared(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """What `make` gave the first method that asked for `key`."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def outcome(self, point: Point, channel: Channels, pilots: float, **found: Any) -> Outcome:
        """Of a method that spent so many `pilots` a slot, with `found` as `Outcome` names it."""
        plan, scenario = self.plan, self.scenario
        return Outcome(
            channel=channel,
            num_subcarriers=scenario.num_subcarriers,
            blocks=scenario.blocks,
            subbands=plan.subbands,
            users=plan.users,
            snr_db=point.snr,
            power=scenario.source.power,
            pilot_share=pilots / (scenario.num_subcarriers * scenario.symbols_a_slot),
            data_subcarriers=plan.data_subcarriers,
            **found,
        )

    def score(self, outcome: Outcome, weights: Tensor | float = 1.0) -> Samples:
        """Each metric's values. Those of single trials are multiplied by their `weights` [B]."""
        samples, trials = {}, len(outcome.channel.values)
        for name, spec in metric_specs(self.plan.metrics).items():
            values, count = spec.score(outcome), trials // (outcome.users if spec.grouped else 1)
            require(
                values.shape == (count,) and values.isfinite().all(),
                f"the metric {name} must give {count} finite values, not {list(values.shape)}",
            )
            samples[sample_key(name)] = (values if spec.grouped else values * weights).tolist()
        return samples


def scored(channels: Channels, slots: Tensor) -> Channels:
    """The `slots` [B, T] of [B, T, M, ·], as trials of one antenna each: [B, scored, 1, M, ·]."""
    return replace(channels, values=channels.values[slots].unflatten(0, (len(slots), -1, 1)))
