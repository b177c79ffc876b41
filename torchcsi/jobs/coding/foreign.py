"""`torchcsi decode` on reports from another 5G stack, whose configuration the user gives."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsi.checks import InputError, require_memory, warn
from torchcsi.feedback.codebooks.config import Report, ReportConfig
from torchcsi.io.user_files.ports import STANDARD_ORDER
from torchcsi.jobs.coding.logs import Log, LoggedReport
from torchcsi.jobs.coding.output import progress_bar, write_precoders

_TELLING_ZEROS = 28  # bits, or four coefficients; so many zeros in a row are hardly a real group 2


def decode_foreign(config: ReportConfig, log: Log, out: Path | None) -> None:
    """Print the fields of a single report, and write all the precoders to `out` if it is given."""
    warn(*config.notes)
    vectors_per_report = config.intervals * config.subbands * max(config.ranks)
    entries = len(log.reports) * vectors_per_report * config.panel.num_ports
    require_memory("the precoders", 16 * entries)  # 8 bytes each, per report and again stacked
    reports = []
    with progress_bar(len(log.reports)) as bar:
        for logged in log.reports:
            reports.append(_read(config, logged))
            bar.update()
    _warn_of_group2(config, reports)

    if log.shape == ():
        for name, value in _fields(reports[0]).items():
            print(f"{name}: {value}")
        print(f"efficiency: {reports[0].efficiency} bit/s/Hz per layer in table {config.cqi_table}")
    if out is not None:
        write_precoders(
            out,
            _arrays(config, reports, log.shape),
            fields=json.dumps([_fields(report) for report in reports]),
            port_order=STANDARD_ORDER,
            cqi_table=config.cqi_table,
        )


def _read(config: ReportConfig, logged: LoggedReport) -> Report:
    try:
        return config.read(logged.part1, logged.part2)
    except InputError as error:
        if not logged.place:
            raise
        raise InputError(f"{logged.place}: {error}") from error


def _fields(report: Report) -> dict[str, Any]:
    summary = {"rank": report.rank, "cqi": report.cqi, "cqi_offsets": report.cqi_offsets}
    return summary | report.fields


def _arrays(
    config: ReportConfig, reports: list[Report], shape: tuple[int, ...]
) -> dict[str, Tensor]:
    """The reports' contents, each with the leading axes `shape`."""
    precoders = []
    for report in reports:
        unused_layers = max(config.ranks) - report.rank
        precoders.append(torch.nn.functional.pad(report.precoder, (0, unused_layers)))
    arrays = {
        "precoder": torch.stack(precoders),
        "rank": torch.tensor([report.rank for report in reports]),
        "cqi": torch.tensor([report.cqi for report in reports]),
    }
    if config.cqi_subbands:
        arrays["cqi_offsets"] = torch.tensor([report.cqi_offsets for report in reports])
    if any(report.lacks_group2 for report in reports):
        arrays["lacks_group2"] = torch.tensor([report.lacks_group2 for report in reports])
    return {name: array.view((*shape, *array.shape[1:])) for name, array in arrays.items()}


def _warn_of_group2(config: ReportConfig, reports: list[Report]) -> None:
    """Say how many reports lack group 2, and how many seem to have padding in its place."""
    if shortened := sum(report.lacks_group2 for report in reports):
        warn(
            f"Group 2 of part 2 was left out of {shortened} of {len(reports)} reports; "
            "their precoders are those of groups 0 and 1"
        )
    if config.codebook == "type1":  # its group 2 is zeros whenever the odd subbands have i2 = 0
        return
    if doubtful := sum(_has_zeros_for_group2(config, report) for report in reports):
        warn(
            f"Group 2 of part 2 is all zeros in {doubtful} of {len(reports)} reports. If the UE "
            "left it out, give part 2 without its padding, or add the array part2_length"
        )


def _has_zeros_for_group2(config: ReportConfig, report: Report) -> bool:
    if report.lacks_group2:
        return False
    size, part2 = config.format.write(report.indices)
    group2 = config.format.group_lengths(report.rank, size)[2]
    return group2 >= _TELLING_ZEROS and not np.any(part2[-group2:])
