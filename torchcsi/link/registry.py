"""The schemes that `feedback` knows by name. Every codec is one too, through `CodecScheme`."""

from dataclasses import dataclass
from typing import Any, cast

from torchcsi.link.scheme import Scheme
from torchcsi.link.schemes.codec import CodecScheme
from torchcsi.plugins import imported

ECHO = "echo"
UNQUANTISED = "unquantised"


@dataclass(frozen=True)
class SchemeSpec:
    """A scheme's label in tables and plots, and its class as "module:Class"."""

    label: str
    source: str


SCHEMES = {
    UNQUANTISED: SchemeSpec(
        "Unquantised directions", "torchcsi.link.schemes.unquantised:UnquantisedScheme"
    ),
    ECHO: SchemeSpec("Echo, angle-delay", "torchcsi.link.schemes.echo:EchoScheme"),
    "joint-echo": SchemeSpec("Joint echo", "torchcsi.link.schemes.echo:JointEcho"),
    "differential-echo": SchemeSpec(
        "Differential echo", "torchcsi.link.schemes.differential_echo:DifferentialEcho"
    ),
    "loop": SchemeSpec("Closed loop", "torchcsi.link.schemes.loop:LoopScheme"),
    "loop-without-uplink": SchemeSpec(
        "Closed loop, no uplink", "torchcsi.link.schemes.loop:LoopWithoutUplink"
    ),
    "beamformed-ports": SchemeSpec(
        "Port selection, beamformed", "torchcsi.link.schemes.beamformed_ports:BeamformedPortsScheme"
    ),
    "beamformed-predictive": SchemeSpec(
        "Predictive codec, beamformed",
        "torchcsi.link.schemes.beamformed_ports:BeamformedPredictiveScheme",
    ),
    "beamformed-pursuit": SchemeSpec(
        "Pursuit codec, beamformed",
        "torchcsi.link.schemes.beamformed_ports:BeamformedPursuitScheme",
    ),
}


def scheme_class(choice: Any) -> type[Scheme]:
    """The scheme that runs `choice`: a scheme's name or class, or else what `Encoder` takes."""
    if isinstance(choice, str) and choice in SCHEMES:
        return cast(type[Scheme], imported(SCHEMES[choice].source))
    if isinstance(choice, type) and issubclass(choice, Scheme):
        return choice
    return CodecScheme
