"""`torchcsi feedback`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from torchcsi.checks import require, require_range
from torchcsi.commands.common import ChannelFlags
from torchcsi.options import pick
from torchcsi.sweeps.options import FeedbackOptions

_SYMBOLS_A_PERIOD = 14 / 15  # OFDM symbols in one over the subcarrier spacing, with their prefix


@dataclass(frozen=True, kw_only=True)
class FeedbackFlags(FeedbackOptions, ChannelFlags):
    """Compare the 5G codebooks, the predictive codec and the echo, in SGCS, rate and bits."""

    EVERYDAY: ClassVar = (
        "channel",
        "channels",
        "array",
        "codecs",
        "bits",
        "speeds",
        "trials",
        "out",
        "quick",
    )
    EXAMPLES: ClassVar = (
        "--quick",
        "--speeds 3 30 --speed-bits 62 279 --echo-overheads --trials 200",
    )
    QUICK: ClassVar[dict[str, Any]] = {
        "trials": 8,
        "slots": 10,
        "warm_up": 6,
        "bits": (62, 279),
        "speeds": (3, 30),
        "echo_overheads": (0.05,),
    }

    channel: str = "uma"
    """A 3GPP model, with the extra 'sionna': cdl-a..e, tdl-a..e, uma, umi."""
    array: str | None = None
    """A panel of the standard, as rows x columns x polarisations; 2x8x2 for a model."""
    num_subcarriers: int | None = None
    """N: 624, or the file's."""
    slot_seconds: float = 5e-3
    """The time from one report to the next."""
    out: Path = Path("results")
    """Folder for the results."""
    processes: int | None = None
    """Processes that share the blocks on a CPU, without torchrun: one a core, up to 4."""
    restart: bool = False
    """Discard an unfinished sweep in --out instead of resuming it."""

    def run(self) -> None:
        from torchcsi.io.formats.records import identity
        from torchcsi.jobs.feedback import compare_feedback
        from torchcsi.sweeps.feedback import FeedbackStudy

        require(self.speeds, "--speeds needs at least one value")
        require_range("processes", 1 if self.processes is None else self.processes, 1, 1024)
        speeds: list[Any] = [None]
        if self.channels is None:
            require(self.channel != "paper", "the paper's channel has no directions to report")
            sizes: Any = {
                "array": self.array or "2x8x2",
                "num_subcarriers": self.num_subcarriers or 624,
            }
            speeds = list(dict.fromkeys(self.speeds))
            cells = [replace(self, speed=speed / 3.6, **sizes).cell() for speed in speeds]
        else:
            cells = [replace(self, channel="paper").cell()]
        symbols = _SYMBOLS_A_PERIOD * self.subcarrier_spacing * self.slot_seconds
        require_range("the OFDM symbols in a slot", symbols, 1)
        study = FeedbackStudy(cells, pick(FeedbackOptions, vars(self)), symbols)
        settings = identity(vars(self), ("out", "restart", "processes", "device", "quick"))
        compare_feedback(
            study, speeds, settings, self.out, self.restart, self.processes, self.device
        )
