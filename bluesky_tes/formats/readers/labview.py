"""LabVIEW measurement file."""

import re
from dataclasses import replace

from ..records import Records
from ..tables.decoding import read_lines
from ..tables.interpret import table_records
from ..tables.parsing import parse_table
from .source import Source

SUFFIXES = (".lvm",)


def recognize(source: Source) -> bool:
    return b"LabVIEW Measurement" in source.head[:32]


def read(source: Source) -> Records:
    lines = read_lines(source.path)
    stated = re.search(r"^Decimal_Separator[\t,]([.,])", "\n".join(lines[:20]), re.MULTILINE)
    options = replace(source.options, decimal=source.options.decimal or (stated and stated[1]) or None)  # type: ignore[arg-type]
    table = parse_table(lines, options)
    header = [line for line in table.header if not line.startswith("Samples")]
    written = re.findall(r"^Samples\W(\d+)", "\n".join(table.header), re.MULTILINE)
    if table.columns[0] == 0 and written and len(table.values) > int(written[0]):
        # "Samples" counts one write of the program. Only the times show whether the next write continues it.
        table = replace(table, header=header, gaps={})
    return table_records(table, options, are_channels=True)
