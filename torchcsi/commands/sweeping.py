"""The flags that `nmse` and `rate` share."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from torchcsi.checks import require
from torchcsi.commands.common import ChannelFlags
from torchcsi.options import field_names
from torchcsi.sweeps.options import Rivals, Sampling, Sounding


@dataclass(frozen=True, kw_only=True)
class SweepFlags(Sampling, Sounding, Rivals, ChannelFlags):
    """The comparison and its output"""

    methods: tuple[str, ...] = ()
    """ESTIMATOR or ESTIMATOR@SCHEME, as in docs/sweeps.md; your own as file.py:function."""
    snrs: tuple[float, ...] = (0, 5, 10, 15, 20, 25, 30)
    """SNRs in dB."""
    overheads: tuple[float, ...] = (0.1, 0.15, 0.2, 0.3, 0.4, 0.7)
    """Overheads, as fractions of N."""
    snr: float = 20.0
    """The SNR in dB at which overheads are compared."""
    reference: str | None = None
    """One of the methods: also report each method's paired NMSE gap to it."""
    out: Path = Path("results")
    """Folder for the results."""
    processes: int | None = None
    """Processes that share the blocks on a CPU, without torchrun: one a core, up to 4."""
    restart: bool = False
    """Discard an unfinished sweep in --out instead of resuming it."""
    replot: bool = False
    """Only redraw the results saved in --out."""

    def sweep(self, metric: Literal["nmse", "rate"], **points: Any) -> None:
        """Run, or redraw, and print the tables."""
        from torchcsi.jobs.sweep import RECORDS, sweep
        from torchcsi.reports.figures import draw_figures
        from torchcsi.reports.measured import Measured
        from torchcsi.reports.results import Results

        if self.replot:
            results = Results.load(self.out / f"{metric}.json")
            draw_figures(Measured(results.record), self.out)
        else:
            require(self.snrs and self.overheads, "--snrs and --overheads need at least one value")
            names = ("snrs", "overheads", "snr", "reference", "restart", "processes", "device")
            options = {name: getattr(self, name) for name in (*names, *field_names(*RECORDS))}
            options |= {"metric": metric, "folder": self.out, **points}
            results = sweep(self.source, self.methods, **options)
        if int(os.environ.get("RANK", 0)) == 0:
            print(f"{results}\n\nResults are in {self.out}")
