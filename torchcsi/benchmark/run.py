"""`torchcsi speed`: runs the cases and reports them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from torchcsi.benchmark.case import Case, Group
from torchcsi.benchmark.cases import groups
from torchcsi.benchmark.meters import (
    matmul_rate,
    product_flops,
    seconds,
    synchronisations,
    with_peak_bytes,
)
from torchcsi.benchmark.options import Workload
from torchcsi.channels.source import Channels
from torchcsi.checks import require_range
from torchcsi.devices import choose_device
from torchcsi.io.formats.records import Record, plain, versions, write_csv, write_json
from torchcsi.results.tables import table

_SINGLES = 16  # channels that are timed alone; more steady the mean and take longer
_COLUMNS = {
    "channels": ("channels", "d"),
    "ms_a_slot": ("ms a slot", ".3g"),
    "time_ratio": ("× first", ".3g"),
    "latency_ms": ("batch 1, ms", ".3g"),
    "synchronisations": ("host waits", "d"),
    "peak_mib": ("peak MiB", ".0f"),
    "nmse_db": ("NMSE dB", ".2f"),
    "first_nmse_db": ("first's, same draws", ".2f"),
}


def run_benchmark(names: Sequence[str], workload: Workload, device_name: str, folder: Path) -> None:
    """Print a table for each group, and write speed.json and speed.csv into `folder`."""
    for name in ("trials", "slow_trials", "repeats"):
        require_range(name, getattr(workload, name), 1, 2**16)
    require_range("seed", workload.seed, 0)
    device = choose_device(device_name)
    peak_rate, rows = matmul_rate(device), []
    print(
        f"{device}, {torch.get_num_threads()} threads, {peak_rate / 1e9:.0f} GFLOP/s in complex64"
    )
    for group in (g for name in names for g in groups(name, workload, device)):
        found = _measure(group, workload.repeats, device)
        shown = [key for key in _COLUMNS if any(row[key] is not None for row in found)]
        cells = [[row["case"], *(_cell(row[key], key) for key in shown)] for row in found]
        print(table(group.title, ["case", *(_COLUMNS[key][0] for key in shown)], cells), flush=True)
        if (first := group.cases[0]).alone:
            flops = product_flops(partial(first.run, first.count)) / (first.count * first.slots)
            share = found[0]["matmul_share"] = flops / (found[0]["ms_a_slot"] / 1e3) / peak_rate
            print(f"\nThe first case reaches {share:.0%} of the matrix-multiply rate.")
        rows += found
    record = {
        "settings": {**plain(workload), "groups": names},
        "versions": versions(),
        "device": str(device),
    }
    write_json(folder / "speed.json", {**record, "matmul_flops": peak_rate, "results": rows})
    write_csv(folder / "speed.csv", rows)


def _cell(value: float | None, key: str) -> str:
    if value is None:
        return ""
    return f"{value:.0f}" if value >= 1000 else format(value, _COLUMNS[key][1])


def _measure(group: Group, repeats: int, device: torch.device) -> list[Record]:
    cases = group.cases
    outcomes = [with_peak_bytes(partial(case.run, case.count), device) for case in cases]
    best, alone = [math.inf] * len(cases), [math.inf] * len(cases)
    # The cases take turns, so that a slow spell of the machine hits them all.
    for repeat in range(repeats):
        for i, case in enumerate(cases):
            if repeat == 0 or not case.long:
                took = seconds(partial(case.run, case.count), device)
                best[i] = min(best[i], 1e3 * took / (case.count * case.slots))
            if case.alone:
                took = fmean(seconds(job, device) for job in _singly(case))
                alone[i] = min(alone[i], 1e3 * took / case.slots)
    return [
        {
            "group": group.title,
            "case": case.label,
            "channels": case.count,
            "ms_a_slot": best[i],
            "time_ratio": best[i] / best[0] if len(cases) > 1 else None,
            "latency_ms": alone[i] if case.alone else None,
            "synchronisations": max(map(synchronisations, _singly(case)), default=None),
            "peak_mib": None if peak is None else peak / 2**20,
            "nmse_db": _nmse(case, found, group),
            "first_nmse_db": _nmse(case, outcomes[0][0], group) if i and group.paired else None,
        }
        for i, (case, (found, peak)) in enumerate(zip(cases, outcomes, strict=True))
    ]


def _singly(case: Case) -> list[Callable[[], Any]]:
    """A call for each of the first channels; the time of one depends much on its taps."""
    return [partial(case.alone, i) for i in range(min(_SINGLES, case.count))] if case.alone else []


def _nmse(case: Case, found: Channels, group: Group) -> float | None:
    """Of `found` on the channels and slots of `case`."""
    if case.truth is None:
        return None
    truth, found = (
        Channels(x.values[: case.count, : case.slots], x.in_frequency) for x in (case.truth, found)
    )
    error = truth.squared_error(found, group.num_subcarriers).sum()
    return float(10 * (error / truth.energy().sum()).log10())
