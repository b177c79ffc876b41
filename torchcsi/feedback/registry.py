"""The codecs that `Encoder`, `Decoder`, `encode` and `feedback` know by name."""

from collections.abc import Callable
from dataclasses import dataclass

from torchcsi.channels.array import AntennaArray
from torchcsi.feedback.codebooks.choice import LABELS
from torchcsi.feedback.codebooks.type2 import COMBINATIONS
from torchcsi.feedback.codec import Codec
from torchcsi.plugins import deferred


@dataclass(frozen=True)
class CodecSpec:
    """A codec's label, and how to build it from the array, the subbands and the most bits.

    Attributes:
        fixed_size: whether more bits make no difference, so that one budget is enough to compare.
        codebook: in place of `build`, one of the standard's; without a `combination`, the best
            that fits.
    """

    label: str
    build: Callable[[AntennaArray, int, int], Codec] | None = None
    fixed_size: bool = False
    codebook: str | None = None
    combination: int | None = None


CODECS = {
    "type1": CodecSpec(LABELS["type1"], fixed_size=True, codebook="type1"),
    **{name: CodecSpec(LABELS[name], codebook=name) for name in COMBINATIONS},
    "predictive": CodecSpec(
        "Predictive codec", deferred("torchcsi.feedback.predictive.codec:PredictiveCodec")
    ),
    **{
        f"{name}-{n}": CodecSpec(f"{LABELS[name]}, combination {n}", codebook=name, combination=n)
        for name, table in COMBINATIONS.items()
        for n in table
    },
}
