"""GW Instek CSV."""

import re
from dataclasses import replace

from ..options import describe_channel
from ..records import Records
from ..settings import Settings
from ..tables.decoding import read_lines, text_encoding
from ..tables.dialect import Dialect
from ..tables.interpret import table_records
from ..tables.parsing import parse_table
from .source import Source

SUFFIXES = (".csv",)
COUNTS_PER_DIVISION = (
    25  # In "Fast" mode, which saves counts from ground. "Detail" mode saves times and volts.
)
MARK = re.compile(r'Memory Length[" ]*([,;\t])[" ]*\d.*[\r\n][" ]*Source[" ]*\1', re.DOTALL)


def recognize(source: Source) -> bool:
    return _separator(source) is not None


def read(source: Source) -> Records:
    """Each channel has two columns, for its settings and then for its samples."""
    dialect = Dialect(_separator(source) or ",", ".")
    rows = [dialect.cells(line) for line in read_lines(source.path)]
    names = next((row[1::2] for row in rows if row[:1] == ["Source"]), ["1"])
    chosen = source.options.choose_channel(names)
    options = replace(source.options, channel=None)
    table = parse_table(["\t".join(row[2 * chosen : 2 * chosen + 2]) for row in rows], options)
    explanation = {"channel": describe_channel(names, chosen)}
    division = Settings(table.header, has_decimal_commas=True).first("vertical scale", "V")
    if division and "Mode\tFast" in table.header and not options.volts_per_count:
        options = replace(options, volts_per_count=division.value / COUNTS_PER_DIVISION)
        explanation["scale from"] = f"{division.words}, at {COUNTS_PER_DIVISION} counts a division"
    records = table_records(table, options)
    scale = options.volts_per_count or records.volts_per_count
    return replace(records, volts_per_count=scale, explanation={**records.explanation, **explanation})


def _separator(source: Source) -> str | None:
    match = MARK.search(source.head.decode(text_encoding(source.head) or "ascii", "ignore"))
    return match[1] if match else None
