"""`torchcsi speed`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from torchcsi.benchmark.options import Workload
from torchcsi.options import pick


@dataclass(frozen=True, kw_only=True)
class SpeedFlags(Workload):
    """Measure time, memory and NMSE of the estimators and their peers in one run."""

    EVERYDAY: ClassVar[tuple[str, ...]] = ("groups", "out", "quick")
    EXAMPLES: ClassVar[tuple[str, ...]] = ("--quick", "--groups scaling panels")
    QUICK: ClassVar[dict[str, Any]] = {"trials": 128, "slow_trials": 4, "repeats": 1}

    groups: tuple[
        Literal[
            "random-phase",
            "cyclic-shift",
            "tracking",
            "other",
            "scaling",
            "panels",
            "carrier",
            "recover",
            "codecs",
            "channels",
            "network",
        ],
        ...,
    ] = (
        "random-phase",
        "cyclic-shift",
        "tracking",
        "other",
    )
    """The groups of cases to run."""
    device: str = "auto"
    """cpu, cuda or cuda:N; auto takes CUDA when present."""
    quick: bool = False
    """The same sizes with far less work."""
    out: Path = Path("results")
    """Folder for the results."""

    def run(self) -> None:
        from torchcsi.benchmark.run import run_benchmark

        run_benchmark(self.groups, pick(Workload, vars(self)), self.device, self.out)
