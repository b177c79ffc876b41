"""The learned design against designs that were not, under classical S-CoSaMP on unseen draws."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from torchcsi.io.formats.records import plain, versions, write_csv, write_json
from torchcsi.learning.pilots.task import Batch, Nested, Task
from torchcsi.learning.splits import TEST, part_of
from torchcsi.metrics.intervals import Interval, by_channel, ratio_interval_db, widest_sum
from torchcsi.reports.plots import (
    COLOURS,
    MARKERS,
    add_legend,
    draw_curve,
    new_figure,
    save_figure,
)
from torchcsi.reports.tables import table
from torchcsi.sensing.pattern import LearnablePilots

_RANDOM_DRAWS = 20  # more narrow the interval over placements; each is a whole test
_LEARNED, _RANDOM = "Learned", f"Random placement, mean of {_RANDOM_DRAWS}"

Curves = dict[str, list[Interval]]


@torch.no_grad()
def compare(task: Task, pattern: LearnablePilots, unpolished: Nested | None, folder: Path) -> None:
    """Print the tables, and write `comparison` as PNG, PDF, CSV and JSON."""
    options = task.options
    designs = _designs(task, pattern)
    if unpolished is not None:
        designs["Gradient steps alone, before the polish"] = [unpolished]
    errors, energy = _measure(task, designs)
    # The best is picked on these same draws, which can only flatter it.
    best = errors[_RANDOM].sum(2).argmin(0)
    errors[f"Random placement, best of {_RANDOM_DRAWS}"] = errors[_RANDOM][best, range(len(best))][
        None
    ]
    size = part_of(task.cell.source, TEST).size

    def ratio(top: np.ndarray, bottom: np.ndarray) -> Interval:
        """Of errors [designs, trials]; it covers the channels, the noise and the designs drawn."""
        over_trials = ratio_interval_db(by_channel(top.mean(0), size), by_channel(bottom, size))
        if len(top) == 1:
            return over_trials
        return widest_sum(over_trials, ratio_interval_db(top.sum(1), [bottom.sum()] * len(top)))

    by_snr = {name: values.swapaxes(0, 1) for name, values in errors.items()}
    nmse = {name: [ratio(row, energy) for row in rows] for name, rows in by_snr.items()}
    gains = {name: list(map(ratio, rows, errors[_LEARNED][0])) for name, rows in by_snr.items()}
    rows = [
        {"design": name, "snr_db": snr, **_columns("nmse_db", value), **_columns("gain_db", gain)}
        for name in errors
        for snr, value, gain in zip(options.test_snrs, nmse[name], gains[name], strict=True)
    ]
    del gains[_LEARNED]
    record = {"settings": plain(options), "versions": versions(), "results": rows}
    write_json(folder / "comparison.json", record)
    write_csv(folder / "comparison.csv", rows)
    _draw(task, nmse, gains, folder)
    header = ["design", *(f"{snr:g} dB" for snr in options.test_snrs)]
    titles = ("NMSE (dB) on unseen channels", "Paired gain (dB) of the learned design over")
    for title, curves in zip(titles, (nmse, gains), strict=True):
        cells = [[name, *(value.text(2) for value in curve)] for name, curve in curves.items()]
        print(table(f"{title}, with 95% intervals", header, cells))


def _columns(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))


def _designs(task: Task, pattern: LearnablePilots) -> dict[str, list[Nested]]:
    draws = range(_RANDOM_DRAWS)
    designs = {
        _LEARNED: [pattern()],
        _RANDOM: [task.rival(pattern, "random", number) for number in draws],
        "Evenly spaced": [task.rival(pattern, "even", 0)],
        "Balanced, mean of 4": [task.rival(pattern, "balanced", number) for number in range(4)],
    }
    if set(task.options.learn) != {"placement"}:
        plain_start = replace(task, beams=None).new_pattern().to(pattern.table)
        name = f"Random placement, {task.options.symbols} symbols, mean of {_RANDOM_DRAWS}"
        designs[name] = [task.rival(plain_start, "random", number) for number in draws]
    if task.beams is not None:
        name = f"{len(task.beams)} eigenbeams, before the gradient steps"
        designs[name] = [task.new_pattern().to(pattern.table)()]
    return designs


def _measure(
    task: Task, designs: dict[str, list[Nested]]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Errors [designs, SNRs, trials] by name, and energies [trials]."""
    symbols, snrs = designs[_LEARNED][0][0].symbols, task.options.test_snrs
    errors, energies = defaultdict(list), []
    for run in tqdm(task.runs(task.options.test_trials), desc="comparison", unit="batch"):
        batch = Batch(*(part.to(symbols) for part in task.draw(TEST, *run)))
        energies.append(task.channels(batch).energy().sum(1).numpy(force=True))
        for name, group in designs.items():
            found = [[task.errors(batch, one, snr).tolist() for snr in snrs] for one in group]
            errors[name].append(np.array(found))
    return {name: np.concatenate(x, 2) for name, x in errors.items()}, np.concatenate(energies)


def _draw(task: Task, nmse: Curves, gains: Curves, folder: Path) -> None:
    options = task.options
    title = f"{task.cell.description}; {options.overhead:.0%} overhead, {options.scheme} scheme"
    figure, (left, right) = new_figure(title, 1, 2, (12.5, 4.5))
    for index, name in enumerate(nmse):
        style = {"color": COLOURS[index], "marker": MARKERS[index]}
        draw_curve(left, options.test_snrs, nmse[name], name, **style)
        if name in gains:
            draw_curve(right, options.test_snrs, gains[name], name, **style)
    right.axhline(0, color=COLOURS[0], linewidth=1)
    left.set(xlabel="SNR (dB)", ylabel="NMSE (dB)")
    right.set(xlabel="SNR (dB)", ylabel="Gain of the learned design (dB)")
    add_legend(figure, left)
    save_figure(figure, folder, "comparison")
