"""The tables of a comparison."""

from torchcsi.io.formats.records import Record
from torchcsi.metrics.summary import smallest_overhead
from torchcsi.results.rows import Lines, column, interval, overhead, panels, rows_at
from torchcsi.results.tables import table

_HEADINGS = {"snr": "{snr_db:g} dB", "overhead": "{overhead:.1%}", "bits": "{bits} bits"}


def as_text(record: Record) -> str:
    """The scenario, the tables, and what their intervals cover."""
    settings, slots = record["settings"], "one slot"
    if record["slots"] > 1:
        slots = f"{record['slots']} slots, {record['scored_slots']} scored"
        skipped = settings.get("warm_up", 0)
        if record["command"] != "feedback":  # which has a column for the age of a report
            skipped += settings.get("ahead", 0)
        if skipped:
            slots += f" after the first {skipped}"
    parts = [f"{record['description']}; {slots}"]
    parts += [f"Note: {line}" for line in record.get("notes", ())]
    rows = [row for point in record["points"] for row in rows_at(record, point)]
    if record["command"] == "feedback":
        parts.append(_codec_table(record, rows))
    else:
        for curve in record["curves"]:
            for fixed, lines in panels(record, curve).items():
                parts += _curve_tables(record, curve, fixed, lines)
    if targets := smallest_overheads(record):
        goal = (
            "{target_rate:g} bit/s/Hz" if "target_rate" in settings else "{target_nmse:g} dB NMSE"
        )
        title = f"Smallest overhead for {goal.format(**settings)} at {settings['snr']:g} dB SNR"
        cells = [[record["methods"][name]["label"], found] for name, found in targets.items()]
        parts.append(table(title, ["method", "overhead"], cells))
    if (limit := settings.get("ci_width")) is not None:
        name = column(next(iter(record["metrics"])))
        if wide := sum(not row[f"{name}_high"] - row[f"{name}_low"] <= limit for row in rows):
            parts.append(f"\n{wide} intervals are still wider than {limit:g} at --max-trials")
    return "\n".join([*parts, "", _coverage(record, rows)])


def _cell(row: Record, name: str, digits: int) -> str:
    found = interval(row, name)
    return "" if found is None else found.text(digits)


def _curve_tables(record: Record, curve: str, fixed: str, lines: Lines) -> list[str]:
    """A method to a row and a point to a column, for each metric and for its paired gaps."""
    methods, reference, tables = record["methods"], record["settings"].get("reference"), []
    header = [_HEADINGS[curve].format(**row).replace(".0%", "%") for row in [*lines.values()][0]]
    for metric, described in record["metrics"].items():
        titles = {column(metric): f"{described['label']} with 95% intervals"}
        if reference:
            titles[column(metric, True)] = (
                f"{described['label']}, paired gap to {methods[reference]['label']}"
            )
        for name, title in titles.items():
            digits, cells = described["digits"] + (name == "gap_db"), []
            for method, rows in lines.items():
                cells.append([methods[method]["label"], *(_cell(x, name, digits) for x in rows)])
                if methods[method]["scheme"] == "adaptive":
                    for number, row in enumerate(rows, 1):
                        cells[-1][number] += f" ({row['overhead_spent']:.0%})"
            tables.append(table(f"{title}: {fixed}", ["method", *header], cells))
    return tables


def _codec_table(record: Record, rows: list[Record]) -> str:
    """A line for each row, since the codecs do not share their budgets."""
    columns = {name: (x["label"], x["digits"]) for name, x in record["metrics"].items()}
    columns = {"sgcs": columns["sgcs"], "sgcs_gap": ("less eType II's", 3), **columns}
    cells = [
        [
            row["label"],
            str(row["feedback_bits"] or ""),
            f"{row['period_ms']:g}",
            "" if row["speed"] is None else f"{row['speed']:g}",
            str(row["age"]),
            *(_cell(row, name, digits) for name, (_, digits) in columns.items()),
        ]
        for row in rows
    ]
    header = [
        "feedback",
        "bits",
        "every ms",
        "km/h",
        "slots late",
        *(label for label, _ in columns.values()),
    ]
    return table("Means with 95% intervals", header, cells)


def _coverage(record: Record, rows: list[Record]) -> str:
    size, drawn = record["num_channels"], ["noise"]
    if size != 1:
        drawn.append("channels")
    several_blocks = any(row["trials"] > record["block_trials"] for row in rows)
    if several_blocks and not record["settings"].get("pilots"):
        drawn.append("pilots")
    text = f"Intervals cover the draws of: {', '.join(drawn)}."
    if size == 1:
        return f"{text} They hold for this one channel only."
    return f"{text} The {size} channels given count as a random sample." if size else text


def smallest_overheads(record: Record) -> dict[str, str]:
    """For each method, the overhead at which it meets the target, if there is one."""
    settings = record["settings"]
    name, sign = ("sum_rate", -1) if "target_rate" in settings else ("nmse_db", 1)
    target = settings.get("target_rate", settings.get("target_nmse"))
    if target is None or "overhead" not in record["curves"]:
        return {}
    (lines,) = panels(record, "overhead").values()
    return {
        method: smallest_overhead(
            [(overhead(row, record["methods"][method]), sign * row[name]) for row in rows],
            sign * target,
        )
        for method, rows in lines.items()
        if rows[0]["overhead_spent"] is not None
    }
