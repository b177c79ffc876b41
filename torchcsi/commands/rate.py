"""`torchcsi rate`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torchcsi.commands.sweeping import SweepFlags


@dataclass(frozen=True, kw_only=True)
class RateFlags(SweepFlags):
    """Compare the multi-user downlink rate with that of a perfectly known channel."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "channel",
        "channels",
        "axes",
        "array",
        "methods",
        "overheads",
        "snrs",
        "users",
        "trials",
        "out",
        "quick",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "--quick",
        "--methods s-cosamp tracker --overheads 0.1 0.2 0.4 --target-rate 30",
    )
    QUICK: ClassVar[dict[str, Any]] = {"trials": 12, "snrs": (0, 15, 30)}

    snrs: tuple[float, ...] = (0, 10, 20, 30)
    """SNRs in dB, of pilots and data alike."""
    overheads: tuple[float, ...] = (0.4, 0.7)
    """Pilot overheads, as fractions of the subcarriers."""
    target_rate: float | None = None
    """Report the smallest overhead that reaches this sum rate in bit/s/Hz at --snr."""

    def run(self) -> None:
        curves = ["snr"] if self.target_rate is None else ["snr", "overhead"]
        self.sweep("rate", curves, target=self.target_rate)
