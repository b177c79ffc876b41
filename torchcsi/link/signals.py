"""What passes between a scheme and the simulator.

The axes are B UEs, R receive antennas, M ports, N subcarriers, S subbands and V layers.

    the gNB sends        the UE receives
    `CsiRs`              `Measurement`
    `Pilots`             `ReceivedPilots`
    `BeamformedCsiRs`    `ReceivedPorts`
"""

from dataclasses import dataclass

from torch import Tensor

from torchcsi.sensing.pilots import Pilots


@dataclass(frozen=True)
class CsiRs:
    """The cell's own reference signal. The simulator decides its density and how UEs process it."""


@dataclass(frozen=True)
class Measurement:
    """What UEs make of CSI-RS, for the slots that their report is to describe.

    Attributes:
        layers: [B, intervals, V, S, M], the strongest eigenvectors of each subband, at unit norm.
            There is one interval unless the report describes several slots, as Doppler's does.
        response: [B, R, M, N], the channel in the first of those slots, from which RI and CQI are
            chosen. It is None if the input holds only directions.
        snr_db: [B], the transmit power over each UE's noise and interference, for |H| = 1.
    """

    layers: Tensor
    response: Tensor | None
    snr_db: Tensor


@dataclass(frozen=True)
class ReceivedPilots:
    """What UEs hear of a scheme's own pilots.

    Attributes:
        values: [B, R, P pilots], with the UEs' noise and timing errors.
        pilots: those that were sent. A real UE knows their symbols only if they follow from a
            seed, so a scheme that aims its pilots may use the subcarriers alone.
    """

    values: Tensor
    pilots: Pilots


@dataclass(frozen=True)
class BeamformedCsiRs:
    """CSI-RS whose ports are formed for each UE over antennas and frequency, at density 0.5.

    Attributes:
        ports: [B, K ports, M, N], the channel that each port is matched to, at unit mean power.
    """

    ports: Tensor


@dataclass(frozen=True)
class ReceivedPorts:
    """What UEs hear of beamformed ports.

    Attributes:
        gains: [B, R, K ports, PRBs], with the UEs' noise and timing errors. Their sum over the PRBs
            is the mean of conj(port)·H over antennas and subcarriers.
        snr_db: [B], as in `Measurement`.
    """

    gains: Tensor
    snr_db: Tensor


@dataclass(frozen=True)
class Sounding:
    """What the gNB hears of the UEs' sounding reference signal (SRS) on the uplink.

    Attributes:
        response: [B, 1, M, tones], from each UE's first antenna, with noise.
        subcarriers: [tones], on the downlink's grid.
        carrier_ratio: the uplink's carrier frequency over the downlink's.
    """

    response: Tensor
    subcarriers: Tensor
    carrier_ratio: float


Sent = CsiRs | Pilots | BeamformedCsiRs
Received = Measurement | ReceivedPilots | ReceivedPorts
