"""From settings to a channel source, its sizes and a device."""

from dataclasses import dataclass
from pathlib import Path

import torch

from torchcsi.channels.markov import MarkovChannel
from torchcsi.channels.sionna import SionnaSource
from torchcsi.channels.source import ChannelSource, MarkovSource
from torchcsi.checks import InputError, require, require_range, require_sizes
from torchcsi.feedback.echo.overhead import pilot_count, split_overhead
from torchcsi.io.meaning.channel_file import ChannelFile
from torchcsi.sensing.pilots import usable_subcarriers
from torchcsi.settings import (
    NUM_ANTENNAS,
    NUM_SUBCARRIERS,
    NUM_TAPS,
    ChannelFileSettings,
    ChannelSettings,
)


def choose_device(name: str, local_rank: int = 0) -> torch.device:
    """The device called `name`; "auto" and "cuda" give each local worker its own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"unknown device {name!r}; use auto, cpu, cuda or cuda:N") from None
    if device.type == "cpu":
        return device
    require(device.type == "cuda", f"device {name!r} is not supported; use cpu or cuda")
    count = torch.cuda.device_count()
    require((device.index or 0) < count, f"device {name!r} is missing: found {count} CUDA devices")
    return torch.device("cuda", local_rank % count if device.index is None else device.index)


def open_channels(path: Path, settings: ChannelFileSettings, size: int | None) -> ChannelFile:
    """The channel file at `path` with N = `size`, in the layout that `settings` name."""
    return ChannelFile(
        path,
        variable=settings.variable,
        axes=settings.axes,
        subcarrier_order=settings.subcarrier_order,
        num_subcarriers=size,
        subcarrier_spacing=settings.subcarrier_spacing,
    )


def choose_taps(given: int | None, num_subcarriers: int, stored_taps: int | None = None) -> int:
    """L: as given, or a file's own taps up to N/8, or 64 up to N/4."""
    if given is not None:
        return given
    if stored_taps is not None and stored_taps <= num_subcarriers // 8:
        return stored_taps
    return max(1, min(NUM_TAPS, num_subcarriers // 4))


@dataclass(frozen=True)
class Setup:
    """A source of channels with N subcarriers and M antennas, estimated on L taps."""

    settings: ChannelSettings
    source: ChannelSource
    num_subcarriers: int
    num_antennas: int
    num_taps: int

    @classmethod
    def of(cls, settings: ChannelSettings) -> "Setup":
        require_range("seed", settings.seed, 0)
        size, antennas = settings.num_subcarriers, settings.num_antennas
        if settings.channels is not None:
            require(settings.channel == "paper", "pass --channel or --channels, not both")
            file = open_channels(settings.channels, settings, size)
            found, size = file.shape[2:]
            require(antennas in (None, found), f"{file.path} has {found} antennas, not {antennas}")
            taps = choose_taps(settings.num_taps, size, file.stored_taps)
            require_sizes(size, found, taps)
            return cls(settings, file, size, found, taps)
        size = NUM_SUBCARRIERS if size is None else size
        antennas = NUM_ANTENNAS if antennas is None else antennas
        taps = choose_taps(settings.num_taps, size)
        require_sizes(size, antennas, taps)
        return cls(settings, _model(settings, size, antennas, taps), size, antennas, taps)

    @property
    def markov(self) -> MarkovChannel | None:
        """The model, if the channels are the paper's."""
        return self.source.model if isinstance(self.source, MarkovSource) else None

    @property
    def description(self) -> str:
        """The channel and its sizes on one line."""
        name = self.settings.channel.upper()
        if self.markov is not None:
            name = f"paper's channel, ρ = {self.markov.correlation:.5g}"
        elif self.settings.channels is not None:
            name = self.settings.channels.name
        return f"{name}, N = {self.num_subcarriers}, M = {self.num_antennas}, L = {self.num_taps}"

    @property
    def usable(self) -> int:
        """The number of subcarriers between the guard bands."""
        return len(usable_subcarriers(self.num_subcarriers, self.settings.guard, "cpu"))

    def pilot_count(self, overhead: float) -> int:
        """P at an overhead."""
        return pilot_count(overhead, self.num_subcarriers, self.usable)

    def nested_counts(self, overhead: float) -> tuple[int, int]:
        """(P⁰, P) of the differential scheme at an overhead."""
        period, ratio = self.settings.period, self.settings.initial_ratio
        return split_overhead(self.pilot_count(overhead), period, self.usable, ratio)


def _model(settings: ChannelSettings, size: int, antennas: int, taps: int) -> ChannelSource:
    if settings.channel == "paper":
        model = MarkovChannel(
            num_antennas=antennas,
            num_taps=taps,
            activity=settings.activity,
            death_probability=settings.death_probability,
            doppler_hz=settings.doppler_hz,
            slot_seconds=settings.slot_seconds,
            rho=settings.rho,
        )
        return MarkovSource(model)
    return SionnaSource(
        model=settings.channel.lower(),
        num_antennas=antennas,
        num_subcarriers=size,
        subcarrier_spacing=settings.subcarrier_spacing,
        carrier_hz=settings.carrier_hz,
        delay_spread=settings.delay_spread,
        speed=settings.speed,
        slot_seconds=settings.slot_seconds,
    )
