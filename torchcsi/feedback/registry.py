"""The codecs that `Encoder`, `Decoder`, `encode` and `feedback` know by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torchcsi.channels.array import AntennaArray
from torchcsi.feedback.codebooks.etype2 import EnhancedTypeII
from torchcsi.feedback.codec import Codec
from torchcsi.plugins import deferred


@dataclass(frozen=True)
class CodecSpec:
    """A codec's label, and how to build it from the array, the subbands and the most bits.

    Attributes:
        fixed_size: whether more bits make no difference, so that one budget is enough to compare.
    """

    label: str
    build: Callable[[AntennaArray, int, int], Codec]
    fixed_size: bool = False


CODECS = {
    "type1": CodecSpec("Type I", deferred("torchcsi.feedback.codebooks.type1:TypeI"), True),
    "etype2": CodecSpec("eType II", EnhancedTypeII),
    "predictive": CodecSpec(
        "Predictive codec", deferred("torchcsi.feedback.predictive.codec:PredictiveCodec")
    ),
    **{
        f"etype2-{n}": CodecSpec(
            f"eType II, combination {n}", partial(EnhancedTypeII, combination=n)
        )
        for n in range(1, 9)
    },
}
