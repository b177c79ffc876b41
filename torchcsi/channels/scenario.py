"""A source of channels together with its band and array."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array, fitting_array
from torchcsi.channels.markov import MarkovChannel
from torchcsi.channels.options import (
    BLOCK,
    NUM_ANTENNAS,
    NUM_SUBCARRIERS,
    NUM_TAPS,
    BandOptions,
    ModelOptions,
)
from torchcsi.channels.sionna import SionnaSource
from torchcsi.channels.source import Channels, ChannelSource, MarkovSource, Store, StoredSource
from torchcsi.checks import InputError, require_range, require_sizes


@dataclass(frozen=True, eq=False)
class Scenario:
    """Channels on N subcarriers from an array, to be estimated on L taps.

    Attributes:
        name: of the model or the file.
        symbols_a_slot: OFDM symbols, against which a net rate counts the pilots.
        nulls: [N], true where a subcarrier carries nothing; None if all are in use.
        notes: how a file was read, where that was not spelled out.
        spacing: the subcarriers that each of the N values stands for.
        holds_directions: whether each value is a subband's direction, and no channel.
    """

    name: str
    source: ChannelSource
    array: AntennaArray
    num_subcarriers: int
    num_taps: int
    symbols_a_slot: float
    nulls: Tensor | None = None
    notes: tuple[str, ...] = ()
    spacing: int = 1
    holds_directions: bool = False

    def __post_init__(self) -> None:
        require_sizes(self.num_subcarriers, self.num_antennas, self.num_taps)
        require_range("user_antennas", self.user_antennas, 1, 16)

    @property
    def num_antennas(self) -> int:
        return self.array.num_ports

    @property
    def user_antennas(self) -> int:
        return self.source.user_antennas

    @property
    def blocks(self) -> float:
        """The band's resource blocks."""
        return self.num_subcarriers * self.spacing / BLOCK

    @property
    def values_a_block(self) -> int:
        """Of the N, in a resource block; at least one."""
        return max(1, BLOCK // self.spacing)

    @property
    def store(self) -> Store | None:
        """The file or the tensor, if the channels are not a model's."""
        return self.source.store if isinstance(self.source, StoredSource) else None

    @property
    def markov(self) -> MarkovChannel | None:
        """The model, if the channels are the paper's."""
        return self.source.model if isinstance(self.source, MarkovSource) else None

    @property
    def stored_slots(self) -> int | None:
        """How many slots a file or a tensor has; None for a model."""
        return None if self.store is None else self.store.shape[1]

    @property
    def description(self) -> str:
        """The channel and its sizes on one line."""
        panel = "" if self.array.columns == self.num_antennas else f" ({self.array})"
        sizes = f"N = {self.num_subcarriers}, M = {self.num_antennas}{panel}, L = {self.num_taps}"
        return f"{self.name}, {sizes}"

    def at_speed(self, km_per_hour: float | None) -> "Scenario":
        """With the users of a 3GPP model at that speed."""
        if km_per_hour is None or not isinstance(self.source, SionnaSource):
            return self
        return replace(self, source=replace(self.source, speed=km_per_hour / 3.6))

    def with_uplink(self, carrier_ratio: float, calibration_error: float) -> "Scenario":
        """A 3GPP cell whose draws have an uplink, as `SionnaSource` describes it."""
        if not isinstance(self.source, SionnaSource):
            raise InputError("only uma and umi have an uplink")
        paired = replace(
            self.source, carrier_ratio=carrier_ratio, calibration_error=calibration_error
        )
        return replace(self, source=paired)

    def sharing_taps(self, users: int, share: float) -> "Scenario":
        """The paper's channel with a `share` of the taps common to so many consecutive users."""
        require_range("shared_taps", share, 0, 1)
        if share == 0:
            return self
        if self.markov is None or self.user_antennas > 1:
            raise InputError("--shared-taps is for the paper's channel, with one antenna a user")
        name = f"{self.name}, {share:.0%} of the taps shared"
        return replace(self, name=name, source=MarkovSource(self.markov, 1, users, share))

    def in_use(self, channels: Channels) -> Channels:
        """`channels` with zeros on the nulls, which are not scored."""
        if self.nulls is None:
            return channels
        response = channels.response(self.num_subcarriers)
        return Channels(response * ~self.nulls.to(response.device), in_frequency=True)

    def unused(self, guard: tuple[int, int]) -> tuple[int, int]:
        """Guard bands that leave as many subcarriers as `guard` and the nulls together."""
        if self.nulls is None:
            return guard
        inside = self.nulls[guard[0] : self.num_subcarriers - guard[1]].sum()
        return guard[0] + int(inside), guard[1]

    def draw_antennas(
        self, first: int, count: int, num_slots: int, generator: torch.Generator
    ) -> Channels:
        """[count, T, M, ·] for training, where each antenna of a user is an example of its own."""
        antennas = self.user_antennas
        drawn = self.source.draw(first // antennas, -(-count // antennas), num_slots, generator)
        return replace(drawn, values=drawn.by_antenna().values[:count])

    def training_responses(self, most: int, generator: torch.Generator) -> Tensor:
        """Up to `most` draws [n, M, N], and no more than 512 MiB."""
        count = max(1, min(most, 2**26 // (self.num_antennas * self.num_subcarriers)))
        return self.draw_antennas(0, count, 1, generator).response(self.num_subcarriers)[:, 0]


def choose_taps(given: int | None, num_subcarriers: int, stored_taps: int | None = None) -> int:
    """L: as given, or a file's own taps up to N/8, or 64 up to N/4."""
    if given is not None:
        return given
    if stored_taps is not None and stored_taps <= num_subcarriers // 8:
        return stored_taps
    return max(1, min(NUM_TAPS, num_subcarriers // 4))


def symbols_a_slot(band: BandOptions, options: ModelOptions) -> float:
    """OFDM symbols in a slot; with its cyclic prefix each lasts 15/14 over the spacing."""
    return 14 / 15 * band.subcarrier_spacing * options.slot_seconds


def model_scenario(
    model: str | MarkovChannel, band: BandOptions, options: ModelOptions
) -> Scenario:
    """The scenario of "paper", of a 3GPP model such as "uma", or of a `MarkovChannel`."""
    size = NUM_SUBCARRIERS if band.num_subcarriers is None else band.num_subcarriers
    taps, antennas = choose_taps(band.num_taps, size), options.num_antennas
    if isinstance(model, MarkovChannel):
        taps, antennas = model.num_taps, model.num_antennas
    elif antennas is None:
        antennas = NUM_ANTENNAS if band.array is None else as_array(band.array).num_ports
    require_sizes(size, antennas, taps)
    array = fitting_array(band.array, antennas)
    if not isinstance(band.array, AntennaArray):
        rows, columns = options.array_spacing
        array = replace(array, row_spacing=rows, column_spacing=columns)
    if model == "paper":
        model = MarkovChannel(
            num_antennas=antennas,
            num_taps=taps,
            activity=options.activity,
            death_probability=options.death_probability,
            doppler_hz=options.doppler_hz,
            slot_seconds=options.slot_seconds,
            rho=options.rho,
        )
    if isinstance(model, MarkovChannel):
        name = f"paper's channel, ρ = {model.correlation:.5g}"
        source: ChannelSource = MarkovSource(model, options.user_antennas)
    else:
        name = model.upper().replace("UMA", "UMa").replace("UMI", "UMi")
        source = SionnaSource(
            model=model.lower(),
            array=array,
            user_antennas=options.user_antennas,
            user_polarisations=options.user_polarisations,
            num_subcarriers=size,
            subcarrier_spacing=band.subcarrier_spacing,
            carrier_hz=options.carrier_hz,
            delay_spread=options.delay_spread,
            speed=options.speed,
            slot_seconds=options.slot_seconds,
        )
    return Scenario(name, source, array, size, taps, symbols_a_slot(band, options))
