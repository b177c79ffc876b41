"""`torchcsi feedback`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torchcsi.checks import require
from torchcsi.commands.common import ChannelFlags, RunFlags, show
from torchcsi.comparisons.feedback.options import QUICK_FEEDBACK, SLOT_SECONDS, FeedbackOptions
from torchcsi.options import field_names


@dataclass(frozen=True, kw_only=True)
class FeedbackFlags(FeedbackOptions, RunFlags, ChannelFlags):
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
    HIDDEN: ClassVar[tuple[str, ...]] = (
        "activity",
        "death_probability",
        "doppler_hz",
        "rho",
        "speed",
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

    def run(self) -> None:
        from torchcsi.comparisons.feedback.plan import RECORDS, run_feedback

        require(
            self.channels is None or self.channel == "uma", "pass --channel or --channels, not both"
        )
        options = {name: getattr(self, name) for name in field_names(*RECORDS)}
        channel = self.channels or self.channel
        unused = self.unused_in("feedback")
        results = run_feedback(channel, self.codecs, self.uplink, options, self.running, unused)
        show(results, self.out)
