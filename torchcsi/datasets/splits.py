"""Draws the UEs of each split, so that no UE is in two and a larger set starts with a smaller one.

A model's UEs are drawn in pieces of a fixed size, each from a generator of its own. A file's are
taken in their order: the first 70% for training, then 15% and 15%.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import Scenario
from torchcsi.channels.sionna import SionnaSource
from torchcsi.channels.source import StoredSource, UeStates
from torchcsi.checks import MAX_TRIALS, require, require_memory, require_range
from torchcsi.comparisons.feedback.defaults import with_feedback_defaults
from torchcsi.comparisons.feedback.stored_channels import on_used_band, subbands_of
from torchcsi.datasets.options import SPLITS, DatasetOptions
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.options import ReportOptions
from torchcsi.feedback.subbands import count_subbands, subband_widths
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.scenarios import Channel, scenario_of
from torchcsi.tensors import seeded

TRAIN, VALIDATION, TEST = range(3)

_STREAM = 9  # keeps these draws apart from those of a comparison with the same seed
_PIECE = 64  # UEs; another number would give other UEs for a seed
_MOST_VALUES = 2**27  # of the responses that are held at once
_USUAL_UES = (8192, 256, 256)
_HELD_OUT = 0.15  # of a file, for validation and again for the test


def part_of(scenario: Scenario, split: int) -> Scenario:
    """The scenario with only those UEs of its file that belong to `split`. A model is unchanged."""
    source = scenario.source
    if not isinstance(source, StoredSource):
        return scenario
    require(
        source.size >= 3,
        f"{scenario.name} has {source.size} users; training, validation and test need one "
        "each. If its slots are independent, name that axis batch",
    )
    held = max(1, round(_HELD_OUT * source.size))
    training = source.size - 2 * held
    start = (0, training, training + held)[split]
    size = training if split == TRAIN else held
    return replace(scenario, source=replace(source, start=start, size=size))


@dataclass(frozen=True)
class Splits:
    """The three splits of a scenario, with every option filled in.

    Attributes:
        sizes: the UEs of each split.
        band, model: the options from which the scenario was made.
    """

    scenario: Scenario
    band: BandOptions
    model: ModelOptions
    sizes: tuple[int, ...]
    slots: int
    subbands: int
    layers: int
    seed: int

    @classmethod
    def of(
        cls,
        channel: Channel,
        band: BandOptions,
        model: ModelOptions,
        layout: FileOptions,
        options: DatasetOptions,
    ) -> "Splits":
        band, model = with_feedback_defaults(channel, band, model)
        scenario = scenario_of(channel, band, model, layout)
        require(
            not scenario.markov,
            "the paper's channel has no directions to report; try --channel dense-urban",
        )
        slots = (scenario.stored_slots or 1) if options.slots is None else options.slots
        require_range("slots", slots, 1, scenario.stored_slots or 10**6)
        require_range("seed", options.seed, 0)

        report = ReportOptions(subbands=options.subbands)
        scenario = on_used_band(scenario, report, MAX_TRIALS, range(slots))
        size = scenario.num_subcarriers
        subbands = subbands_of(report, size, scenario.spacing, scenario.holds_directions)
        subband_widths(subbands, size)  # refuses more subbands than subcarriers
        require_memory("one UE", 8 * slots * scenario.user_antennas * scenario.num_antennas * size)

        most_layers = min(scenario.user_antennas, scenario.num_antennas)
        layers = min(2, most_layers) if options.layers is None else options.layers
        require_range("layers, which cannot outnumber a UE's antennas,", layers, 1, most_layers)
        sizes = tuple(_num_ues(scenario, split, options) for split in range(len(SPLITS)))
        return cls(
            scenario, band, model, sizes, slots, count_subbands(subbands), layers, options.seed
        )

    def pieces(self, split: int, store: str) -> Iterator[dict[str, Tensor]]:
        """The split's arrays [UE, ...] by name, a few UEs at a time: the `store`, and labels."""
        for first in range(0, self.sizes[split], _PIECE):
            count = min(_PIECE, self.sizes[split] - first)
            generator = seeded(self.seed, _STREAM, split, first // _PIECE)
            source = self.scenario.source
            if isinstance(source, SionnaSource) and not source.model.startswith("tdl"):
                yield from self._from_rays(source, split, first, count, store, generator)
            else:
                require(store != "rays", "only 3GPP models with angles have rays; store channels")
                yield self._from_responses(split, first, count, store, generator)

    def eigenvectors(self, split: int) -> Tensor:
        """The whole split in memory, [UE, T slots, V layers, S subbands, M ports]."""
        per_ue = self.slots * self.layers * self.subbands * self.scenario.num_antennas
        require_memory("the eigenvectors, without --dataset,", 8 * self.sizes[split] * per_ue)
        return torch.cat([piece["eigenvectors"] for piece in self.pieces(split, "eigenvectors")])

    def _from_rays(
        self,
        source: SionnaSource,
        split: int,
        first: int,
        count: int,
        store: str,
        generator: torch.Generator,
    ) -> Iterator[dict[str, Tensor]]:
        drawn = source.rays(_PIECE, generator)
        per_ue = self.slots * source.user_antennas * source.array.num_ports * source.num_subcarriers
        step = max(1, _MOST_VALUES // per_ue)
        for start in range(0, count, step):
            some = slice(start, min(start + step, count))
            rays = drawn.downlink[some]
            if store == "rays":
                arrays = {f"rays.{name}": values for name, values in vars(rays).items()}
            else:
                arrays = self._stored(source.responses(rays, self.slots), store)
            numbers = self._ue_numbers(split, first + start, len(rays))
            yield {**arrays, "ue": numbers, **_labels(drawn.ues, some)}

    def _from_responses(
        self, split: int, first: int, count: int, store: str, generator: torch.Generator
    ) -> dict[str, Tensor]:
        source = part_of(self.scenario, split).source
        # A model always draws a whole piece, so that its UEs do not depend on the split's size.
        drawn = _PIECE if source.size is None else count
        response = source.draw(first, drawn, self.slots, generator).values[:count]
        return {**self._stored(response, store), "ue": self._ue_numbers(split, first, count)}

    def _stored(self, response: Tensor, store: str) -> dict[str, Tensor]:
        if store == "channels":
            return {"channels": response}
        return {"eigenvectors": user_layers(response, self.subbands, self.layers)}

    def _ue_numbers(self, split: int, first: int, count: int) -> Tensor:
        """A file's UEs keep their place in it. A model's take turns among the three splits."""
        numbers = torch.arange(first, first + count)
        source = part_of(self.scenario, split).source
        if not isinstance(source, StoredSource):
            return len(SPLITS) * numbers + split
        with_signal = getattr(source.store, "users", None)
        numbers = source.start + numbers
        return numbers if with_signal is None else torch.tensor(with_signal)[numbers]


def _num_ues(scenario: Scenario, split: int, options: DatasetOptions) -> int:
    name = SPLITS[split]
    asked = getattr(options, name)
    available = part_of(scenario, split).source.size
    if asked is None:
        return _USUAL_UES[split] if available is None else available
    require_range(f"the UEs of --{name}", asked, 1, available or MAX_TRIALS)
    return asked


def _labels(ues: UeStates | None, some: slice) -> dict[str, Tensor]:
    if ues is None:
        return {}
    return {name: values[some] for name, values in vars(ues).items() if values is not None}
