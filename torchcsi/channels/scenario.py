"""A source of channels together with its band and array."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array, fitting_array
from torchcsi.channels.deployments import DEPLOYMENTS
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
from torchcsi.options import Usual, UsualFloat, UsualInt

_NAMES = {"uma": "UMa", "umi": "UMi", "rma": "RMa", "inh": "InH"}


@dataclass(frozen=True, eq=False)
class Scenario:
    """Channels on N subcarriers from an array, to be estimated on L taps.

    Attributes:
        name: of the model or the file.
        symbols_a_slot: the OFDM symbols per slot, against which a net rate counts the pilots.
        nulls: [N], true where a subcarrier carries nothing; None if all are in use.
        notes: how a file was read, where that was not spelled out.
        spacing: how many subcarriers each of the N values stands for: 12 if there is one per PRB.
        holds_directions: whether each value is a subband's direction in place of a channel.
        report_delay: the seconds from a CSI-RS to the use of its report, if the channels come
            from a network that prescribes it. Their draws then have `later`.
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
    report_delay: float | None = None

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
        """The number of PRBs in the band."""
        return self.num_subcarriers * self.spacing / BLOCK

    @property
    def values_a_block(self) -> int:
        """How many of the N values lie in one PRB; at least one."""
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

    @property
    def has_own_speeds(self) -> bool:
        """Whether the users come from a network, which has a mix of speeds."""
        return isinstance(self.source, SionnaSource) and self.source.model in DEPLOYMENTS

    def at_speed(self, km_per_hour: float | None) -> "Scenario":
        """With the users of a 3GPP model at that speed."""
        if km_per_hour is None or not isinstance(self.source, SionnaSource):
            return self
        return replace(self, source=self.source.at_speed(km_per_hour / 3.6))

    def with_uplink(self, carrier_ratio: float, calibration_error: float) -> "Scenario":
        """A 3GPP cell whose draws have an uplink, as `SionnaSource` describes it."""
        if not isinstance(self.source, SionnaSource):
            raise InputError("only 3GPP cells have an uplink, such as uma and umi")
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
        """The `guard` bands, with the lower one widened by the number of nulls between them.

        This serves only to count the subcarriers that can carry pilots, not to find them.
        """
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
        """Up to `most` draws [n, M, N], and no more than 2**26 entries, which are 512 MiB."""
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


def with_model_defaults(
    channel: object, band: BandOptions, options: ModelOptions
) -> tuple[BandOptions, ModelOptions]:
    """If `channel` names a network, the options with its own values for all that were not given.

    Record these with a result, for they say what was drawn.
    """
    network = DEPLOYMENTS.get(channel.lower()) if isinstance(channel, str) else None
    if network is None:
        return band, options
    antennas = network.antennas
    own: dict[str, Any] = {
        "array": str(antennas.array),
        "num_subcarriers": network.num_prbs * BLOCK,
        "array_spacing": (antennas.array.row_spacing, antennas.array.column_spacing),
        "subarray_rows": antennas.subarray_rows,
        "tilt": antennas.tilt,
        "carrier_hz": antennas.carrier_hz,
        "user_antennas": antennas.ue_antennas,
        "user_polarisations": 1 if _is_odd(options.user_antennas) else antennas.ue_polarisations,
        "slot_seconds": network.report_period,
        "speed": network.indoor_speed,
        "indoor_share": network.indoor_share,
        "spec_version": network.spec_version,
    }
    if not _was_given(options.speed):  # a speed that is given holds for all UEs
        own["outdoor_speed"] = network.outdoor_speed

    def lacking(record: object) -> dict[str, Any]:
        return {k: own[k] for k, x in vars(record).items() if k in own and not _was_given(x)}

    return replace(band, **lacking(band)), replace(options, **lacking(options))


def _was_given(value: object) -> bool:
    return value is not None and not isinstance(value, Usual | UsualFloat | UsualInt)


def _is_odd(user_antennas: int) -> bool:
    """Whether a number of antennas was given that makes no cross-polarised pairs."""
    return _was_given(user_antennas) and user_antennas % 2 == 1


def model_scenario(
    model: str | MarkovChannel, band: BandOptions, options: ModelOptions
) -> Scenario:
    """The scenario of "paper", of a 3GPP model such as "uma", or of a `MarkovChannel`."""
    band, options = with_model_defaults(model, band, options)
    size = NUM_SUBCARRIERS if band.num_subcarriers is None else band.num_subcarriers
    taps = choose_taps(band.num_taps, size)
    antennas = options.num_antennas
    if isinstance(model, MarkovChannel):
        taps = model.num_taps
        antennas = model.num_antennas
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
            slot_seconds=float(options.slot_seconds),
            rho=options.rho,
        )
    symbols = symbols_a_slot(band, options)
    if isinstance(model, MarkovChannel):
        name = f"paper's channel, ρ = {model.correlation:.5g}"
        markov = MarkovSource(model, int(options.user_antennas))
        return Scenario(name, markov, array, size, taps, symbols)
    source = _sionna_source(model.lower(), array, size, band, options)
    name = source.model if source.model in DEPLOYMENTS else _NAMES.get(source.model, model.upper())
    name = f"{name} (TR 38.901 V{source.spec_version})"
    return Scenario(name, source, array, size, taps, symbols, report_delay=source.report_delay)


def _sionna_source(
    model: str, array: AntennaArray, size: int, band: BandOptions, options: ModelOptions
) -> SionnaSource:
    network = DEPLOYMENTS.get(model)
    return SionnaSource(
        model=model,
        spec_version=options.spec_version or "19.2",
        array=array,
        subarray_rows=1 if options.subarray_rows is None else options.subarray_rows,
        tilt=90.0 if options.tilt is None else options.tilt,
        user_antennas=int(options.user_antennas),
        user_polarisations=int(options.user_polarisations),
        num_subcarriers=size,
        subcarrier_spacing=band.subcarrier_spacing,
        carrier_hz=float(options.carrier_hz),
        delay_spread=options.delay_spread,
        speed=float(options.speed),
        outdoor_speed=options.outdoor_speed,
        indoor_share=options.indoor_share,
        slot_seconds=float(options.slot_seconds),
        report_delay=None if network is None else network.report_delay,
        uplink_model=options.uplink_model or ("same-rays" if model in ("uma", "umi") else "38.901"),
    )
