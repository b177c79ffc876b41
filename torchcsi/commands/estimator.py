"""`torchcsi estimator`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from torchcsi.commands.common import TrainingFlags
from torchcsi.learning.options import EstimatorOptions
from torchcsi.options import pick

# The shipped weights' scenarios. CDL-C, CDL-E and all other shapes are kept out, to test on.
_MIX = (
    *4 * [("uma", "2x8x2")],
    *3 * [("umi", "4x4x2")],
    *[("umi", "1x32x1"), ("cdl-a", "1x32x1"), ("cdl-b", "2x8x2"), ("cdl-d", "1x32x1")],
)
# And narrow bands, with their subcarriers, where the window of delays is short.
_NARROW, _NARROW_TAPS = (("uma", "2x8x2", 512), ("umi", "4x4x2", 256)), 16


@dataclass(frozen=True, kw_only=True)
class EstimatorFlags(EstimatorOptions, TrainingFlags):
    """Train the learned estimator, from scratch or further."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "channel",
        "channels",
        "array",
        "weights",
        "steps",
        "learn_pilots",
        "out",
        "quick",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "--quick",
        "--channels mine.npy --axes batch,antenna,subcarrier --weights shipped --steps 300",
    )
    QUICK: ClassVar[dict[str, Any]] = {
        "steps": 12,
        "validate_every": 6,
        "validation_trials": 3,
        "test_trials": 12,
    }

    channel: str = "mix"
    """A model as for nmse, or mix: UMa, UMi and three CDL profiles on several arrays and bands."""
    weights: Path | None = None
    """Weights to start from: a file, or the word shipped. From scratch without it."""
    out: Path = Path("runs/estimator")
    """Folder for the weights, the checkpoint and TensorBoard's events."""

    def run(self) -> None:
        from torchcsi.estimators.learned.weights import SHIPPED
        from torchcsi.learning.estimator.module import Curriculum
        from torchcsi.learning.estimator.train import train_estimator

        variants = [self]
        if self.channel == "mix" and self.channels is not None:
            variants = [self]
        elif self.channel == "mix":
            variants = [replace(self, channel=x, array=self.array or array) for x, array in _MIX]
            if self.num_subcarriers is None:
                narrow = replace(self, num_taps=_NARROW_TAPS)
                variants += [
                    replace(narrow, channel=x, array=self.array or array, num_subcarriers=size)
                    for x, array, size in _NARROW
                ]
        self.unused.for_channels(set().union(*(variant.kinds for variant in variants)))
        curriculum = Curriculum(
            [x.scenario() for x in variants], pick(EstimatorOptions, vars(self))
        )
        weights = SHIPPED if self.weights == Path("shipped") else self.weights
        train_estimator(curriculum, weights, self.training_run("estimator"))
