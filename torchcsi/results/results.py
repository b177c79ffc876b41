"""The results of a comparison: tables, plots and files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from torchcsi.checks import require
from torchcsi.io.containers.variables import readable
from torchcsi.io.formats.records import Record, write_csv, write_json
from torchcsi.io.formats.results_file import read_results
from torchcsi.results.figures import draw_figures, draw_lines
from torchcsi.results.rows import panels, rows_at
from torchcsi.results.text import as_text, smallest_overheads


@dataclass(frozen=True, repr=False)
class Results:
    """What `sweep` or `compare_codecs` measured. It prints as tables.

    Attributes:
        record: all that its JSON file holds, with each trial's result.
    """

    record: Record

    def __repr__(self) -> str:
        return as_text(self.record)

    def rows(self) -> list[dict[str, Any]]:
        """A row for each point and method, as `pandas.DataFrame` takes them; NMSE is in dB."""
        return [row for point in self.record["points"] for row in rows_at(self.record, point)]

    def plot(
        self, axes: Axes | None = None, curve: str | None = None, metric: str | None = None
    ) -> Axes:
        """Draw a line for each method with its 95% intervals, on `axes` or on a new figure.

        `curve` is "overhead", "snr", "bits", "speed" or "period"; by default that of most points.
        `metric` is one of those measured; by default the first.
        """
        curves, metrics = self.record["curves"], self.record["metrics"]
        curve = curve or max(curves, key=lambda name: len(curves[name]), default="")
        metric = metric or next(iter(metrics))
        for name, known in ((curve, curves), (metric, metrics)):
            require(name in known, f"these results have {', '.join(known)}: not {name!r}")
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots()[1]
        found = panels(self.record, curve)
        for title, lines in found.items():
            drawn = len(axes.lines)
            draw_lines(axes, self.record, curve, lines, metric)
            if len(found) > 1:
                for line in axes.lines[drawn:]:
                    line.set_label(f"{line.get_label()}; {title}")
        axes.legend(frameon=False, fontsize=9)
        return axes

    def save(self, folder: str | Path) -> None:
        """Write JSON, CSV and the figures into `folder`."""
        folder, name, rows = Path(folder), self.record["command"], self.rows()
        extra = {"results": rows, "smallest_overhead": smallest_overheads(self.record)}
        write_json(folder / f"{name}.json", {**self.record, **extra})
        write_csv(folder / f"{name}.csv", rows)
        draw_figures(self.record, folder)

    @classmethod
    def load(cls, path: str | Path) -> "Results":
        """Read the JSON file of a comparison."""
        results = cls(read_results(Path(path)))
        with readable(Path(path)):
            repr(results)
        return results
