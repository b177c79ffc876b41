"""The conditions that every scheme of a comparison meets. Imports no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from torchcsi.checks import require, require_range

_LONGEST_TIMING_ERROR = 1e5  # ns, which is more than an OFDM symbol lasts


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The link"""

    snr: float = 20.0
    """In dB, of pilots and data alike. In a network's channel each UE has its own SINR."""
    user_channel: Literal["csi-rs", "compressive", "thinned", "noisy"] = "csi-rs"
    """What the UE measures: csi-rs; compressive pilots, which send all ports at once; CSI-RS that
    is thinned to --pilot-count; or, as a bound, a noisy copy of every port and subcarrier."""
    pilot_count: int | None = None
    """P, the compressive or thinned pilots per slot; by default a sixteenth of full CSI-RS."""
    pilots: Path | None = None
    """A learned design, in place of random compressive pilots. It also fixes their count."""
    csi_rs_density: float = 1.0
    """Resource elements per port and PRB: 1, or 0.5 for every other PRB."""
    loss: float = 0.0
    """The share of reports that are lost. The UE learns of a loss before its next report."""
    timing_jitter: float = 0.0
    """The rms error in ns of a UE's timing, drawn anew in each slot."""
    timing_offset: float = 0.0
    """The most in ns by which a UE's downlink timing differs from its uplink's. Each UE has its
    own offset, drawn evenly from either side of zero."""
    carrier_ratio: float = 1.91 / 2.1
    """The uplink's carrier frequency over the downlink's."""
    sounding_snr: float = 0.0
    """The SNR in dB of the uplink's sounding (SRS), on each port and every fourth subcarrier."""
    sounding_period: int = 1
    """The fewest slots from one sounding to the next. A UE sounds only in a slot with a report."""
    cell_users: int = 4
    """The cell's active UEs. CSI-RS serves them all, but aimed pilots serve only four."""

    def check(self) -> None:
        """Refuse values that mean nothing."""
        require_range("the SNR in dB", self.snr, -100, 200)
        require_range("the sounding's SNR in dB", self.sounding_snr, -100, 200)
        require_range("loss", self.loss, 0, 1)
        require_range("timing_jitter", self.timing_jitter, 0, _LONGEST_TIMING_ERROR)
        require_range("timing_offset", self.timing_offset, 0, _LONGEST_TIMING_ERROR)
        require_range("sounding_period", self.sounding_period, 1)
        require(
            self.csi_rs_density in (1, 0.5),
            f"csi_rs_density must be 1 or 0.5, not {self.csi_rs_density}",
        )
