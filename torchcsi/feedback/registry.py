"""The codecs that `Encoder`, `Decoder` and the commands know by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torchcsi.feedback.codebooks.choice import LABELS
from torchcsi.feedback.codebooks.combinations import COMBINATIONS
from torchcsi.feedback.codec import Codec
from torchcsi.plugins import deferred


@dataclass(frozen=True)
class CodecSpec:
    """A codec's label, and how to build it.

    Attributes:
        build: takes the array, the number of subbands and the most bits.
        fixed_size: whether more bits make no difference, so that one budget is enough to compare.
        codebook: in place of `build`, one of the standard's codebooks.
        combination: the codebook's parameter combination. Without one, the best that fits is taken.
        takes_weights: whether `build` takes a file of trained weights as the keyword `weights`.
    """

    label: str
    build: Callable[..., Codec] | None = None
    fixed_size: bool = False
    codebook: str | None = None
    combination: int | None = None
    takes_weights: bool = False


_baseline = deferred("torchcsi.feedback.trained:trained_baseline")

CODECS = {
    "type1": CodecSpec(LABELS["type1"], fixed_size=True, codebook="type1"),
    **{name: CodecSpec(LABELS[name], codebook=name) for name in COMBINATIONS},
    "predictive": CodecSpec(
        "Predictive codec", deferred("torchcsi.feedback.predictive.codec:PredictiveCodec")
    ),
    "csinet": CodecSpec("CsiNet", partial(_baseline, "csinet"), takes_weights=True),
    "transformer": CodecSpec("Transformer", partial(_baseline, "transformer"), takes_weights=True),
    "pursuit": CodecSpec(
        "Pursuit codec",
        deferred("torchcsi.feedback.pursuit.codec:PursuitCodec"),
        takes_weights=True,
    ),
    **{
        f"{name}-{n}": CodecSpec(f"{LABELS[name]}, combination {n}", codebook=name, combination=n)
        for name, table in COMBINATIONS.items()
        for n in table
    },
}
