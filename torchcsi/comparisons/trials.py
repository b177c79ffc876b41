"""One block of trials: the channels that every method meets, and the scoring of what it finds."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchcsi.channels.markov import stratified_sample
from torchcsi.channels.source import Channels
from torchcsi.checks import require
from torchcsi.metrics.outcome import Outcome
from torchcsi.metrics.summary import Samples, sample_key
from torchcsi.tensors import seeded

if TYPE_CHECKING:
    from torchcsi.comparisons.plan import Plan, Point

Value = TypeVar("Value")

# Each kind of random draw has a number, which is mixed into the seed with that of the block.
# The methods use the other numbers, through `Trials.rng`.
CHANNELS = 0
_ANCHORS = 4


class Draw(NamedTuple):
    """A block's UEs. They are drawn on the CPU from the seed and the block's number alone.

    Attributes:
        channels: [B UEs, T slots, R antennas, M ports, L taps or N subcarriers].
        anchors: [trials], one slot of each trial, which a group of UEs shares. A method that is
            scored on a single slot is scored there, and a stratified draw sets its number of taps.
        favour: [trials, T], how many times likelier a stratified draw made each slot's number of
            taps than it is in the model. Scores are divided by it. In a plain draw it is one.
    """

    block: int
    channels: Channels
    anchors: Tensor
    favour: Tensor

    @classmethod
    def of(cls, plan: "Plan", block: int, speed: float | None, device: torch.device) -> "Draw":
        """Block number `block` of the plan, with a model's UEs at `speed` in km/h."""
        num_trials = plan.blocks.trials
        first_scored = plan.sampling.warm_up + plan.ahead
        groups = torch.arange(num_trials) // plan.users
        num_scored = plan.num_slots - first_scored
        anchor_generator = _generator(plan, block, _ANCHORS)
        anchors = first_scored + plan.blocks.anchors(groups, block, num_scored, anchor_generator)

        generator = _generator(plan, block, CHANNELS)
        model = plan.scenario.markov
        if plan.blocks.stratified and model is not None:
            taps, favour = stratified_sample(model, anchors, plan.num_slots, generator)
            channels = Channels(taps[:, :, None])
        else:
            num_users = num_trials // plan.trials_per_user
            source = plan.scenario.at_speed(speed).source
            channels = source.draw(block * num_users, num_users, plan.num_slots, generator, device)
            favour = torch.ones(num_trials, plan.num_slots, dtype=torch.float64)
        return cls(block, channels.to(device), anchors.to(device), favour.to(device))


def _generator(plan: "Plan", block: int, *address: int) -> torch.Generator:
    return seeded(plan.sampling.seed, *plan.blocks.stream, block, *address)


class Trials:
    """A `Draw`, together with whatever its methods work out once and share."""

    def __init__(self, plan: "Plan", draw: Draw) -> None:
        self.plan = plan
        self.scenario = plan.scenario
        self.device = draw.favour.device
        self.block = draw.block
        self.channels = draw.channels
        self.anchors = draw.anchors
        self.favour = draw.favour
        self._shared: dict[Hashable, Any] = {}

    def rng(self, *address: int) -> torch.Generator:
        """A new CPU generator, seeded by the run's seed, the block and the numbers in `address`.

        Methods that pass the same numbers therefore get the same draws.
        """
        return _generator(self.plan, self.block, *address)

    def shared(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """What `make` gave the first method that asked for `key`."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def outcome(self, point: "Point", channel: Channels, pilots: float, **found: Any) -> Outcome:
        """What the metrics score, for a method whose `pilots` take so many REs per slot.

        `found` holds the method's estimate or its reported layers, under the names of `Outcome`.
        """
        scenario = self.scenario
        elements_per_slot = scenario.num_subcarriers * scenario.symbols_a_slot
        return Outcome(
            channel=channel,
            num_subcarriers=scenario.num_subcarriers,
            blocks=scenario.blocks,
            subbands=self.plan.subbands,
            users=self.plan.users,
            snr_db=point.snr,
            power=scenario.source.power,
            pilot_share=pilots / elements_per_slot,
            data_subcarriers=self.plan.data_subcarriers,
            **found,
        )

    def score(self, outcome: Outcome, weights: Tensor | float = 1.0) -> Samples:
        """Each metric's values: one per trial, times `weights` [B], or one per group of UEs."""
        num_trials = len(outcome.channel.values)
        samples = {}
        for name, spec in self.plan.metric_specs.items():
            values = spec.score(outcome)
            count = num_trials // outcome.users if spec.grouped else num_trials
            require(
                values.shape == (count,) and values.isfinite().all(),
                f"the metric {name} must give {count} finite values, not {list(values.shape)}",
            )
            if not spec.grouped:
                values = values * weights
            samples[sample_key(name)] = values.tolist()
        return samples


def scored(channels: Channels, slots: Tensor) -> Channels:
    """The slots of [B, T, M, ·] that the mask `slots` [B, T] picks, as [B, scored, 1, M, ·]."""
    picked = channels.values[slots]
    return replace(channels, values=picked.unflatten(0, (len(slots), -1, 1)))
