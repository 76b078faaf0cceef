"""From a table of numbers to traces."""

from dataclasses import replace

from .. import time_axis
from ..options import ReadOptions
from ..plausibility import smoother_along
from ..records import SHORTEST_TRACE, Records
from .by_columns import read_columns
from .by_rows import read_rows
from .header import Header
from .parsing import Table
from .roles import TIME_NAME


def table_records(table: Table, options: ReadOptions, *, are_channels: bool = False) -> Records:
    """Return the traces in a table. With `are_channels`, its columns are known to be channels."""
    if options.skip_rows is None and not table.header:
        table = _without_column_numbers(table)
    if abs(options.skip_samples or 0) + SHORTEST_TRACE > max(table.values.shape) and options.skip_samples:
        raise ValueError("has too few samples for `skip_samples`")
    header = Header(table)
    if not are_channels and _lies_in_rows(table, header, options):
        records = read_rows(table, header, options)
    else:
        records = read_columns(table, header, options, are_channels=are_channels)
    skipped = {
        "lines above the table": len(table.header),
        "lines between rows": sum(map(len, table.gaps.values())),
        "rows without a sample": table.empty_rows,
        "lines below the table": table.footer_lines,
    }
    listing = "; ".join(f"{what}: {count:,}" for what, count in skipped.items() if count)
    return replace(records, explanation={**records.explanation, **({"skipped": listing} if listing else {})})


def _without_column_numbers(table: Table) -> Table:
    """Take off a first row of 0, 1, 2..., which pandas writes above columns that have no names."""
    values = table.values
    if len(values) <= 2 or not time_axis.is_index(values[0]):
        return table
    if values.shape[1] <= 2:
        # So few numbers could as well be a row of data, unless no other row has whole numbers.
        def is_whole(row: str) -> bool:
            return table.dialect.cells(row)[-1].lstrip("+-").isdecimal()

        if (
            values[0, 0]
            or not table.rows
            or not is_whole(table.rows[0])
            or any(map(is_whole, table.rows[1:]))
        ):
            return table
        if values.shape[1] == 1 or time_axis.is_index(values[:, 0]):
            raise ValueError(
                f"its first row, {table.rows[0].strip()}, is written unlike all others: give `skip_rows=1` "
                "if it names the columns, or `skip_rows=0` if it is a sample"
            )
    gaps = {row - 1: lines for row, lines in table.gaps.items() if row > 1}
    return replace(table, values=values[1:], rows=table.rows[1:], gaps=gaps, header=["#"])


def _lies_in_rows(table: Table, header: Header, options: ReadOptions) -> bool:
    values = table.values
    rows, columns = values.shape
    if header.leading_names and options.layout != "columns":
        return True
    if options.layout and min(rows, columns) > 1:
        return options.layout == "rows"
    if min(rows, columns) < SHORTEST_TRACE:
        return rows < columns
    if options.time_column not in (None, 0, "0"):
        return False
    smoother = smoother_along(values)
    first = values[:, 0]
    is_numbered = time_axis.is_index(first - first[0] if columns > rows else first)
    if time_axis.is_axis(first) and not is_numbered:
        # These are the times of the samples, or else those of each row's trigger.
        is_fast = 0 <= first[1] - first[0] < time_axis.SLOWEST_UNLABELLED
        is_named = header.own_unit(0, "s") or header.names[table.columns[0]].lower() in ("t", "time")
        if smoother == "columns" or (smoother is None and (is_fast or is_named)):
            return False
    elif time_axis.is_axis(values[0, 1:]):
        return True
    elif rows != columns and smoother == ("rows" if columns > rows else "columns"):
        return columns > rows
    elif smoother != "rows" and any(TIME_NAME.fullmatch(name) for name in header.names[:3]):
        return False
    raise ValueError(
        f"has {rows:,} rows of {columns:,} numbers: give `layout='rows'` if each row is a trace, "
        "or `layout='columns'` if each column is"
    )
