"""GW Instek CSV."""

import re
from dataclasses import replace

from ..options import describe_channel
from ..records import Records
from ..settings import Settings
from ..tables.decoding import read_lines
from ..tables.interpret import table_records
from ..tables.parsing import parse_table
from .source import Source

SUFFIXES = (".csv",)
COUNTS_PER_DIVISION = (
    25  # In "Fast" mode, which saves counts from ground. "Detail" mode saves times and volts.
)


def recognize(source: Source) -> bool:
    return (
        re.match(rb"(Format,[^\n]*\n)?Memory Length,\d+", source.head) is not None
        and b"\nSource," in source.head
    )


def read(source: Source) -> Records:
    """Each channel has two columns, for its settings and then for its samples."""
    rows = [line.split(",") for line in read_lines(source.path)]
    names = [name.strip() for name in next(row for row in rows if row[0] == "Source")[1::2] if name.strip()]
    chosen = source.options.choose_channel(names)
    lines = [",".join(row[2 * chosen : 2 * chosen + 2]) for row in rows]
    options = replace(source.options, channel=None, decimal=".")
    table = parse_table(lines, options)
    explanation = {"channel": describe_channel(names, chosen)}
    division = Settings(table.header).first("vertical scale", "V")
    is_fast = any(re.fullmatch(r"Mode,\s*Fast\s*", line) for line in table.header)
    if not (is_fast and division) or options.volts_per_count:
        records = table_records(table, options)
        return replace(records, explanation={**records.explanation, **explanation})
    scale = division.value / COUNTS_PER_DIVISION
    records = table_records(table, replace(options, volts_per_count=scale))
    explanation["scale from"] = f"{division.words}, at {COUNTS_PER_DIVISION} counts a division"
    return replace(records, volts_per_count=scale, explanation={**records.explanation, **explanation})
