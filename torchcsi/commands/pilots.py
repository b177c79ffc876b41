"""`torchcsi pilots`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from torchcsi.commands.common import TrainingFlags
from torchcsi.learning.options import PilotOptions
from torchcsi.options import pick


@dataclass(frozen=True, kw_only=True)
class PilotsFlags(PilotOptions, TrainingFlags):
    """Learn pilots through an unrolled S-CoSaMP."""

    EVERYDAY: ClassVar[tuple[str, ...]] = (
        "channel",
        "channels",
        "array",
        "overhead",
        "learn",
        "steps",
        "out",
        "quick",
    )
    EXAMPLES: ClassVar[tuple[str, ...]] = (
        "--quick",
        "--channel cdl-c --overhead 0.1 --symbols random-phase --learn placement symbols",
    )
    QUICK: ClassVar[dict[str, Any]] = {
        "steps": 20,
        "polish_trials": 128,
        "validate_every": 10,
        "validation_trials": 64,
        "test_trials": 64,
        "test_snrs": (20,),
    }

    out: Path = Path("runs/pilots")
    """Folder for the design, the checkpoint, the comparison and TensorBoard's events."""

    def run(self) -> None:
        from torchcsi.learning.pilots.task import PilotTask
        from torchcsi.learning.pilots.train import train_pilots

        self.unused.for_channels(self.kinds)
        nested, advice = self.scheme == "differential", "it is for --scheme differential"
        self.unused.unless(nested, "period initial_ratio", advice)
        self.unused.unless(
            self.estimator is None,
            "depth sparsity polish_passes polish_trials",
            "it is for S-CoSaMP, and --estimator replaces that",
        )
        task = PilotTask.of(pick(PilotOptions, vars(self)), self.scenario())
        train_pilots(task, self.training_run("pilots"))
