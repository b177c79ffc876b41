"""`torchcsi nmse`."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from torchcsi.commands.sweeping import SweepFlags


@dataclass(frozen=True, kw_only=True)
class NmseFlags(SweepFlags):
    """Compare the NMSE of estimators and feedback schemes."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "channel",
        "channels",
        "axes",
        "array",
        "methods",
        "overheads",
        "snrs",
        "figures",
        "trials",
        "out",
        "quick",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "--quick",
        "--channel uma --array 2x8x2 --methods s-cosamp learned --figures overhead --slots 1",
    )
    QUICK: ClassVar[dict[str, Any]] = {"trials": 12, "snrs": (0, 10, 20), "overheads": (0.2, 0.4)}

    overhead: float = 0.4
    """The overhead at which SNRs and --bits are compared."""
    figures: tuple[Literal["snr", "overhead", "snapshot"], ...] = ("snr", "overhead", "snapshot")
    """The figures to make."""
    bits: tuple[int, ...] = ()
    """Also plot the NMSE against feedback bits, with so many bits per real value."""
    target_nmse: float = -20.0
    """Report the smallest overhead that reaches this NMSE in dB."""

    def run(self) -> None:
        self.sweep(
            "nmse",
            curves=self.figures,
            target=self.target_nmse,
            overhead=self.overhead,
            figures=self.figures,
            bits=self.bits,
        )
