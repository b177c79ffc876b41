"""The tables of a comparison."""

import math

from torchcsi.io.formats.records import Record
from torchcsi.results.curves import Lines, is_of_reports, panels, smallest_overheads
from torchcsi.results.rows import all_rows, column, interval, rows_at
from torchcsi.results.tables import Table, table

# The columns that tell the rows of codecs apart, with their headings.
_CONDITIONS = {
    "feedback_bits": "bits",
    "period_ms": "every ms",
    "speed": "km/h",
    "age": "slots late",
}
# What else the schemes spend. These are shown only where the schemes differ in them.
_COSTS = {"pilot_elements": "pilot REs", "sounding_elements": "SRS REs"}


def as_text(record: Record) -> str:
    """The scenario, the tables, and what their intervals cover."""
    rows = all_rows(record)
    parts = [_heading(record)]
    parts += [f"Note: {line}" for line in record.get("notes", ())]
    tables = [table_of_reports(record)] if has_reports(rows) else _tables_of_curves(record)
    parts += [table(*content) for content in tables + _table_of_targets(record)]
    parts += _intervals_still_wide(record, rows)
    parts += ["", record.get("coverage") or _coverage(record, rows)]
    return "\n".join(parts)


def has_reports(rows: list[Record]) -> bool:
    return any(map(is_of_reports, rows))


def table_of_reports(record: Record) -> Table:
    """The table of a comparison of codecs, with a line for each codec, payload and point.

    Payloads differ between codecs, so they cannot head the columns as the SNRs of a sweep do.
    """
    rows = []
    labels = []
    for point in record["points"]:
        for row in rows_at(record, point):
            rows.append(row)
            labels.append(f"{row['label']}, {point['label']}" if "label" in point else row["label"])

    columns = {"feedback": labels}
    for name, heading in (_CONDITIONS | _COSTS).items():
        values = {row[name] for row in rows} - {None}
        fewest_values = 2 if name in _COSTS else 1
        if len(values) >= fewest_values and name not in record["metrics"]:
            columns[heading] = [_condition(row, name) for row in rows]
    for name, metric in record["metrics"].items():
        columns[metric["label"]] = [_cell(row, name, metric["digits"]) for row in rows]
        if name == "sgcs" and any("sgcs_gap" in row for row in rows):
            columns["less eType II's"] = [_cell(row, "sgcs_gap", 3) for row in rows]
    cells = list(zip(*columns.values(), strict=True))
    return Table("Means with 95% intervals", list(columns), cells)


def _condition(row: Record, name: str) -> str:
    value = row[name]
    if value is None or (name == "feedback_bits" and value == 0):
        return ""
    return f"{value:.0f}" if name in (*_COSTS, "feedback_bits") else f"{value:g}"


def _cell(row: Record, name: str, digits: int) -> str:
    found = interval(row, name)
    if found is None:
        return ""
    return f"{found.value:.{digits}f}" if math.isnan(found.width) else found.text(digits)


def _heading(record: Record) -> str:
    if "scored_slots" not in record:
        return record["description"]
    if record["slots"] == 1:
        return f"{record['description']}; one slot"
    heading = f"{record['description']}; {record['slots']} slots, {record['scored_slots']} scored"
    skipped = record["settings"].get("warm_up", 0)
    if record["command"] != "feedback":  # which has a column for the age of a report
        skipped += record["settings"].get("ahead", 0)
    return f"{heading} after the first {skipped}" if skipped else heading


def _tables_of_curves(record: Record) -> list[Table]:
    """For each curve and metric a table, and another for the paired gaps if there are any."""
    reference = record["settings"].get("reference")
    tables = []
    for curve in record["curves"]:
        for fixed, lines in panels(record, curve).items():
            first_line = next(iter(lines.values()))
            header = ["method", *(_point_heading(row, curve) for row in first_line)]
            for metric, described in record["metrics"].items():
                title = f"{described['label']} with 95% intervals: {fixed}"
                cells = _cells_of_lines(lines, column(metric), described["digits"])
                tables.append(Table(title, header, cells))
                if reference:
                    rival = record["methods"][reference]["label"]
                    title = f"{described['label']}, paired gap to {rival}: {fixed}"
                    digits = described["digits"] + (1 if metric == "nmse" else 0)
                    cells = _cells_of_lines(lines, column(metric, gap=True), digits)
                    tables.append(Table(title, header, cells))
    return tables


def _point_heading(row: Record, curve: str) -> str:
    if curve == "snr":
        return f"{row['snr_db']:g} dB"
    if curve == "overhead":
        return f"{row['overhead']:.1%}".replace(".0%", "%")
    return f"{row['quantiser_bits']} bits"


def _cells_of_lines(lines: Lines, name: str, digits: int) -> list[list[str]]:
    """A method to each line of the table, and a point to each column."""
    table_rows = []
    for rows in lines.values():
        cells = [rows[0]["label"]]
        for row in rows:
            spent = f" ({row['overhead_spent']:.0%})" if row["scheme"] == "adaptive" else ""
            cells.append(_cell(row, name, digits) + spent)
        table_rows.append(cells)
    return table_rows


def _table_of_targets(record: Record) -> list[Table]:
    overheads = smallest_overheads(record)
    if not overheads:
        return []
    settings = record["settings"]
    if "target_rate" in settings:
        goal = f"{settings['target_rate']:g} bit/s/Hz"
    else:
        goal = f"{settings['target_nmse']:g} dB NMSE"
    title = f"Smallest overhead for {goal} at {settings['snr']:g} dB SNR"
    cells = [[record["methods"][name]["label"], found] for name, found in overheads.items()]
    return [Table(title, ["method", "overhead"], cells)]


def _intervals_still_wide(record: Record, rows: list[Record]) -> list[str]:
    limit = record["settings"].get("ci_width")
    if limit is None:
        return []
    name = column(next(iter(record["metrics"])))
    narrow = sum(row[f"{name}_high"] - row[f"{name}_low"] <= limit for row in rows)
    if narrow == len(rows):
        return []
    return [f"\n{len(rows) - narrow} intervals are still wider than {limit:g} at --max-trials"]


def _coverage(record: Record, rows: list[Record]) -> str:
    """A sentence on which random draws the intervals account for."""
    num_channels = record["num_channels"]
    drawn = ["noise"]
    if num_channels != 1:
        drawn.append("channels")
    several_blocks = any(row["trials"] > record["block_trials"] for row in rows)
    if several_blocks and not record["settings"].get("pilots"):
        drawn.append("pilots")
    text = f"Intervals cover the draws of: {', '.join(drawn)}."
    if num_channels == 1:
        text += " They hold for this one channel only."
    elif num_channels:
        text += f" The {num_channels} channels given count as a random sample."
    return text
