"""The flags that `nmse` and `rate` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from torchcsi.checks import require
from torchcsi.commands.common import ChannelFlags, show
from torchcsi.commands.unused import Unused, file_kind
from torchcsi.comparisons.estimators.options import LinkOptions, MethodOptions
from torchcsi.comparisons.runner.options import Sampling
from torchcsi.options import field_names


@dataclass(frozen=True, kw_only=True)
class SweepFlags(Sampling, LinkOptions, MethodOptions, ChannelFlags):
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

    def unused(self, command: str) -> Unused:
        return Unused(self, not self.restart and (self.out / f"{command}.partial").exists())

    def sweep(self, metric: Literal["nmse", "rate"], **points: Any) -> None:
        """Run, or redraw, and print the tables."""
        from torchcsi.comparisons.estimators.plan import RECORDS, sweep
        from torchcsi.results.figures import draw_figures
        from torchcsi.results.results import Results

        if self.replot:
            results = Results.load(self.out / f"{metric}.json")
            draw_figures(results.record, self.out)
        else:
            require(self.snrs and self.overheads, "--snrs and --overheads need at least one value")
            self._refuse_unused(metric)
            names = ("snrs", "overheads", "snr", "reference", "restart", "processes", "device")
            options = {name: getattr(self, name) for name in (*names, *field_names(*RECORDS))}
            options |= {"metric": metric, "folder": self.out, **points}
            results = sweep(self.source, self.methods, **options)
        show(results, self.out)

    def _refuse_unused(self, metric: str) -> None:
        from torchcsi.comparisons.estimators.plan import PAPER_METHODS
        from torchcsi.estimators.registry import ESTIMATORS
        from torchcsi.metrics.registry import METRICS

        unused, kinds = self.unused(metric), self.kinds
        if self.train_channels is not None:
            kinds.add(file_kind(self))
        if "net_rate" in self.metrics:
            kinds.add("net")
        unused.for_channels(kinds)
        methods = [name.partition("@") for name in self.methods or PAPER_METHODS[metric]]
        if any(name not in ESTIMATORS and ":" not in name for name, _, _ in methods):
            return  # the sweep names the unknown method
        schemes = {scheme for _, _, scheme in methods}
        read = {x for name, _, _ in methods if name in ESTIMATORS for x in ESTIMATORS[name].flags}
        nested, fixed = schemes & {"differential", "adaptive"}, "fixed_sparsity" in read
        grouped = metric == "rate" or any(METRICS[x].grouped for x in self.metrics if x in METRICS)
        for used, names, advice in (
            (nested or self.pilots, "period", "it is for methods with @differential"),
            (nested and not self.pilots, "initial_ratio", "it is for methods with @differential"),
            ("adaptive" in schemes, "threshold", "it is for methods with @adaptive"),
            ("burst" in schemes, "burst", "it is for methods with @burst"),
            (fixed, "sparsity", "it is for --methods s-cosamp-fixed"),
            (fixed and nested, "change_sparsity", "it is for s-cosamp-fixed@differential"),
            ("weights" in read, "weights", "it is for --methods learned"),
            ("train_channels" in read, "train_channels", "it is for --methods lmmse and gmm"),
            (grouped or "users" in read or self.shared_taps, "users", "it is for rates and j-omp"),
            (self.ahead, "predict", "it needs --ahead"),
            (self.ci_width, "max_trials", "it needs --ci-width; --trials fixes the number"),
            (not self.pilots, "symbols placement overheads overhead", "--pilots fixes it"),
        ):
            unused.unless(used, names, advice)
