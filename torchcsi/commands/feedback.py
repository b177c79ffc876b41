"""`torchcsi feedback`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from torchcsi.checks import require
from torchcsi.commands.common import ChannelFlags, show
from torchcsi.commands.unused import Unused, file_kind
from torchcsi.comparisons.feedback.options import QUICK_FEEDBACK, SLOT_SECONDS, FeedbackOptions
from torchcsi.options import field_names


@dataclass(frozen=True, kw_only=True)
class FeedbackFlags(FeedbackOptions, ChannelFlags):
    """Compare 5G's codebooks, the predictive codec, the closed loop and the echo."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "channel",
        "channels",
        "array",
        "codecs",
        "bits",
        "speeds",
        "periods",
        "rank",
        "trials",
        "out",
        "quick",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "--quick",
        "--speeds 3 30 --speed-bits 62 279 --echo-overheads --trials 200",
    )
    QUICK: ClassVar[dict[str, Any]] = QUICK_FEEDBACK

    channel: str = "uma"
    """A 3GPP model, with the extra 'sionna': dense-urban, imt2020, uma, umi, rma, inh,
    cdl-a..e, tdl-a..e."""
    array: str | None = None
    """A panel of the standard, as rows x columns x polarisations; 2x8x2 for a model."""
    num_subcarriers: int | None = None
    """N: 624, or the file's."""
    slot_seconds: float = SLOT_SECONDS
    """The time from one CSI-RS to the next."""
    out: Path = Path("results")
    """Folder for the results."""
    processes: int | None = None
    """Processes that share the blocks on a CPU, without torchrun: one a core, up to 4."""
    restart: bool = False
    """Discard an unfinished sweep in --out instead of resuming it."""

    def run(self) -> None:
        from torchcsi.comparisons.feedback.plan import RECORDS, compare_codecs

        require(
            self.channels is None or self.channel == "uma", "pass --channel or --channels, not both"
        )
        self._refuse_unused()
        names = (*field_names(*RECORDS), "restart", "processes", "device")
        options = {name: getattr(self, name) for name in names}
        show(compare_codecs(self.channels or self.channel, folder=self.out, **options), self.out)

    def _refuse_unused(self) -> None:
        unused = Unused(self, not self.restart and (self.out / "feedback.partial").exists())
        kinds = {file_kind(self)} if self.channels else self.kinds
        unused.unless(False, "speed", "--speeds sets a model's speeds, in km/h")
        unused.for_channels({*kinds, "net"}, "--speeds")
        unused.unless(
            not self.channels, "speeds", "a file has its own speed; --channel draws others"
        )
        unused.unless(self.echo_overheads, "echo_bits num_taps", "it needs --echo-overheads")
        unused.unless(self.rank is None, "echo_bits", "the echo reports no rank")
        selects = any(name.startswith("port") for name in self.codecs)
        unused.unless(selects, "window", "it is for --codecs port-selection")
        sounds = {"loop", "beamformed-ports"} & set(self.codecs)
        names = "uplink carrier_ratio sounding_snr sounding_period calibration_error"
        unused.unless(sounds, names, "it is for --codecs loop and beamformed-ports")
        unused.unless(not self.channels, "calibration_error", "a file's uplink has its own")
        aims = sounds or "loop-without-uplink" in self.codecs
        unused.unless(aims, "cell_users", "CSI-RS serves any number; it is for --codecs loop")
        several = self.channels is None and len(set(self.speeds)) > 1
        advice = "with one speed and --ahead 0, --bits sets the budgets"
        unused.unless(several or self.ahead != 0, "speed_bits", advice)
