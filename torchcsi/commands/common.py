"""Flags that several commands share."""

import dataclasses
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.checks import require, warn
from torchcsi.commands.unused import Unused
from torchcsi.comparisons.feedback.options import SLOT_SECONDS
from torchcsi.io.user_files.options import FileOptions
from torchcsi.io.user_files.unused import channel_kind
from torchcsi.launch import current_launch
from torchcsi.options import defaults_of, pick

if TYPE_CHECKING:
    from torchcsi.channels.scenario import Scenario
    from torchcsi.datasets.options import DatasetOptions
    from torchcsi.datasets.splits import Splits
    from torchcsi.learning.fit import Run
    from torchcsi.results.results import Results

_MAY_CHANGE_ON_RESUME = (
    *("out", "resume", "device", "quick", "validate_every", "test_trials", "test_snrs"),
    *("polish_passes", "polish_trials"),
)


@dataclass(frozen=True, kw_only=True)
class RunFlags:
    """Running and resuming"""

    out: Path = Path("results")
    """Folder for the results. An interrupted run resumes from what it saved there."""
    processes: int | None = None
    """Processes that share the work on this host's CPU; by default one per core, up to 4."""
    restart: bool = False
    """Discard an unfinished run in --out instead of resuming it."""
    device: str = "auto"
    """cpu, cuda or cuda:N; auto takes CUDA when present."""

    @property
    def running(self) -> dict[str, Any]:
        """These flags as the keywords of a comparison's Python call."""
        return {
            "folder": self.out,
            "processes": self.processes,
            "restart": self.restart,
            "device": self.device,
        }

    def unused_in(self, command: str) -> Unused:
        """The check for flags without effect, which only warns while saved work is resumed."""
        saved_blocks = (self.out / f"{command}.partial").glob("block-*.json")
        return Unused(self, resuming=not self.restart and any(saved_blocks))


@dataclass(frozen=True, kw_only=True)
class ChannelFlags(BandOptions, FileOptions, ModelOptions):
    """More"""

    HIDDEN: ClassVar[tuple[str, ...]] = ("uplink_model",)

    channels: Path | None = None
    """A file of your own channels."""
    channel: str = "paper"
    """A model: paper, or with the extra 'sionna' uma, umi, rma, inh, dense-urban, imt2020,
    cdl-a..e, tdl-a..e."""
    device: str = "auto"
    """cpu, cuda or cuda:N; auto takes CUDA when present."""
    quick: bool = False
    """The same sizes with far less work."""

    @property
    def source(self) -> str | Path:
        """The file, or the model's name."""
        both = self.channels is not None and self.channel != defaults_of(self)["channel"]
        require(not both, "pass --channel or --channels, not both")
        return self.channels or self.channel

    @property
    def kinds(self) -> set[str]:
        """Of the channels, as `Unused.for_channels` takes them."""
        return {channel_kind(self.source, self)}

    def scenario(self) -> "Scenario":
        from torchcsi.io.user_files.scenarios import scenario_of

        options: list[Any] = [pick(kind, vars(self)) for kind in _SCENARIO_OPTIONS]
        scenario = scenario_of(self.source, *options)
        warn(*scenario.notes)
        return scenario


_SCENARIO_OPTIONS = (BandOptions, ModelOptions, FileOptions)


@dataclass(frozen=True, kw_only=True)
class CodecChannelFlags(ChannelFlags):
    """More"""

    HIDDEN: ClassVar[tuple[str, ...]] = (
        "activity",
        "death_probability",
        "doppler_hz",
        "rho",
        "num_taps",
        "uplink_model",
    )

    channel: str = "dense-urban"
    """A 3GPP model, with the extra 'sionna': dense-urban, imt2020, uma, umi, rma, inh,
    cdl-a..e, tdl-a..e."""
    array: str | None = None
    """The gNB's panel, as rows x columns x polarisations; 2x8x2 for a model."""
    num_subcarriers: int | None = None
    """N: 624, or the file's."""
    slot_seconds: float = SLOT_SECONDS
    """The time from one report to the next."""

    def check_channel_flags(self, unused: Unused) -> None:
        unused.for_channels(self.kinds)
        unused.unless(False, "num_taps uplink_model", "a codec sees only the downlink's response")

    def splits(self, options: "DatasetOptions") -> "Splits":
        """The training, validation and test UEs of these channels."""
        from torchcsi.datasets.splits import Splits

        band, model, layout = (pick(kind, vars(self)) for kind in _SCENARIO_OPTIONS)
        return Splits.of(self.source, band, model, layout, options)  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class TrainingFlags(ChannelFlags):
    """More"""

    out: Path
    """Folder for the result, the checkpoint and TensorBoard's events."""
    resume: Path | None = None
    """A checkpoint to go on from; by default the one in --out, if there is one."""

    @property
    def unused(self) -> Unused:
        """The check for flags without effect, which only warns while a run is resumed."""
        return Unused(self, self.resume is not None or (self.out / "last.ckpt").exists())

    def training_run(self, trains: str) -> "Run":
        """The run of `python train/<trains>.py` with these flags."""
        from torchcsi.io.identity import identity
        from torchcsi.learning.fit import Run

        self.unused.unless(False, "uplink_model", "training draws no uplink")
        settings = {"trains": trains, **vars(self)}
        if Path(self.channel).suffix or "/" in self.channel:  # --channel may name a file too
            settings["the file given as --channel"] = Path(self.channel)
        for name, value in vars(self).items():
            if isinstance(value, str) and ".py:" in value:  # the user's code is an input too
                settings[f"the file of --{name}"] = Path(value.rsplit(":", 1)[0])
        return Run(
            folder=self.out,
            device=self.device,
            resume=self.resume,
            identity=identity(settings, _MAY_CHANGE_ON_RESUME, self.out),
            command=self._command_line(trains),
            defaults=defaults_of(self),
        )

    def _command_line(self, trains: str) -> str:
        from torchcsi.io.formats.records import plain

        words = ["python", f"train/{trains}.py"]
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value == field.default or field.name in ("out", "resume", "quick"):
                continue
            prefix = "--no-" if value is False else "--"
            words.append(prefix + field.name.replace("_", "-"))
            if not isinstance(value, bool):
                values = value if isinstance(value, tuple) else [value]
                words += map(str, plain(values))
        return shlex.join(words)


def show(results: "Results", folder: Path) -> None:
    """Print a comparison's tables. Of the processes that shared it, only the first does."""
    if current_launch().rank == 0 or results.record.get("workers") == 1:
        print(f"{results}\n\nResults are in {folder}")
