"""The results of a comparison: tables, plots and files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from torchcsi.atomic import write_text
from torchcsi.checks import require
from torchcsi.io.containers.variables import readable
from torchcsi.io.formats.records import Record, write_csv, write_json
from torchcsi.io.formats.results_file import read_results
from torchcsi.results.curves import panels, smallest_overheads
from torchcsi.results.figures import draw_figures, draw_lines
from torchcsi.results.rows import all_rows
from torchcsi.results.tables import latex_table
from torchcsi.results.text import as_text, has_reports, table_of_reports


@dataclass(frozen=True, repr=False)
class Results:
    """What a comparison such as `sweep` or `compare_codecs` measured. It prints as tables.

    Attributes:
        record: all that its JSON file holds, with each trial's result.
    """

    record: Record

    def __repr__(self) -> str:
        return as_text(self.record)

    def rows(self) -> list[dict[str, Any]]:
        """A row for each point and method, as `pandas.DataFrame` takes them; NMSE is in dB.

        All comparisons have the same columns for a method and its conditions, with None where one
        does not apply. Each metric adds NAME, NAME_low and NAME_high.
        """
        return all_rows(self.record)

    def plot(
        self, axes: Axes | None = None, curve: str | None = None, metric: str | None = None
    ) -> Axes:
        """Draw a line for each method with its 95% intervals, on `axes` or on a new figure.

        `curve` is "overhead", "snr", "bits", "speed" or "period"; by default the longest curve.
        `metric` is one of those measured; by default the first.
        """
        curves = self.record["curves"]
        metrics = self.record["metrics"]
        require(curves, "these results have no curve; save() draws their figures")
        curve = curve or max(curves, key=lambda name: len(curves[name]))
        metric = metric or next(iter(metrics))
        require(curve in curves, f"these results have {', '.join(curves)}: not {curve!r}")
        require(metric in metrics, f"these results have {', '.join(metrics)}: not {metric!r}")
        if axes is None:
            from matplotlib import pyplot

            _, axes = pyplot.subplots()
        lines_by_panel = panels(self.record, curve)
        for title, lines in lines_by_panel.items():
            already_drawn = len(axes.lines)
            draw_lines(axes, self.record, curve, lines, metric)
            if len(lines_by_panel) > 1:
                for line in axes.lines[already_drawn:]:
                    line.set_label(f"{line.get_label()}; {title}")
        axes.legend(frameon=False, fontsize=9)
        return axes

    def save(self, folder: str | Path) -> None:
        """Write JSON, CSV and the figures into `folder`; for codecs also the table as LaTeX."""
        folder = Path(folder)
        command = self.record["command"]
        rows = self.rows()
        derived = {"results": rows, "smallest_overhead": smallest_overheads(self.record)}
        write_json(folder / f"{command}.json", self.record | derived)
        write_csv(folder / f"{command}.csv", rows)
        if has_reports(rows):
            content = table_of_reports(self.record)
            title = f"{self.record['description']}. {content.title}."
            write_text(folder / f"{command}.tex", latex_table(content._replace(title=title)))
        draw_figures(self.record, folder)

    @classmethod
    def load(cls, path: str | Path) -> "Results":
        """Read the JSON file of a comparison."""
        results = cls(read_results(Path(path)))
        with readable(Path(path)):
            repr(results)  # a damaged record fails now, and not when it is first used
        return results
