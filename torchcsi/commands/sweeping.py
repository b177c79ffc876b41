"""The flags that `nmse` and `rate` share."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

from torchcsi.checks import require
from torchcsi.commands.common import ChannelFlags, RunFlags, show
from torchcsi.comparisons.estimators.options import LinkOptions, MethodOptions
from torchcsi.comparisons.options import Sampling
from torchcsi.options import field_names


@dataclass(frozen=True, kw_only=True)
class SweepFlags(Sampling, LinkOptions, MethodOptions, RunFlags, ChannelFlags):
    """The comparison and its output"""

    methods: tuple[str, ...] = ()
    """ESTIMATOR or ESTIMATOR@SCHEME, as in docs/sweeps.md; your own as file.py:function."""
    snrs: tuple[float, ...] = (0, 5, 10, 15, 20, 25, 30)
    """SNRs in dB."""
    overheads: tuple[float, ...] = (0.1, 0.15, 0.2, 0.3, 0.4, 0.7)
    """Pilot overheads, as fractions of the subcarriers."""
    snr: float = 20.0
    """The SNR in dB at which overheads are compared."""
    reference: str | None = None
    """One of the methods. Each method's paired gap to it is reported too."""
    replot: bool = False
    """Only print and draw again the results that are saved in --out."""

    def sweep(self, metric: Literal["nmse", "rate"], curves: Collection[str], **more: Any) -> None:
        """Run the sweep, or redraw it, and print its tables. `more` goes to Python's `sweep`."""
        from torchcsi.comparisons.estimators.plan import RECORDS, sweep
        from torchcsi.results.figures import draw_figures
        from torchcsi.results.results import Results

        if self.replot:
            path = self.out / f"{metric}.json"
            require(path.is_file(), f"{path} is not a file; pass the --out of a finished sweep")
            results = Results.load(path)
            draw_figures(results.record, self.out)
            show(results, self.out)
            return

        require(self.snrs and self.overheads, "--snrs and --overheads need at least one value")
        self._refuse_unused(metric, curves)
        names = ["snrs", "overheads", "snr", "reference", *field_names(*RECORDS)]
        options = {name: getattr(self, name) for name in names}
        results = sweep(self.source, self.methods, metric=metric, **options, **self.running, **more)
        show(results, self.out)

    def _refuse_unused(self, metric: str, curves: Collection[str]) -> None:
        from torchcsi.comparisons.estimators.plan import PAPER_METHODS
        from torchcsi.comparisons.estimators.unused import check_sweep_options
        from torchcsi.estimators.registry import ESTIMATORS

        methods = self.methods or PAPER_METHODS[metric]
        for method in methods:
            if method.partition("@")[0] not in ESTIMATORS and ":" not in method:
                return  # a misspelt method is the likelier mistake, and the sweep reports it
        check_sweep_options(self.unused_in(metric), metric, self.source, methods, curves)
