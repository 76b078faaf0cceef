"""From the lines of a text file to its table of numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...analysis.arrays import Floats
from ..errors import excerpt
from ..options import ReadOptions
from ..records import SHORTEST_TRACE
from .dialect import FIRST_CELLS, Dialect
from .outline import outline

FEWEST_ALIKE = 50  # Rows that show the form in which a file writes its numbers.
SIDE_ROWS = 40  # Tektronix and Siglent scopes write their settings beside the first rows.
DECIMAL_COMMA = re.compile(r",(?!\d{3}(?![\deE]))|(?<!\d)0,|\d{4},")  # A comma that cannot group thousands.


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a file, the file's `columns` (from 0) that hold them, and the text around them.

    `rows` is the text of each row, and `gaps` the lines before each row that starts a new block.
    """

    values: Floats
    columns: Sequence[int]
    header: list[str]
    dialect: Dialect
    rows: list[str] = field(default_factory=list)
    gaps: dict[int, list[str]] = field(default_factory=dict)
    empty_rows: int = 0
    footer_lines: int = 0

    def words(self, column: int) -> list[str]:
        """Return the cells of a file's column that holds no numbers."""
        return ["".join(self.dialect.first_cells(row)[column : column + 1]) for row in self.rows]

    @property
    def side_lines(self) -> list[str]:
        """The settings that stand beside the first rows."""
        if self.columns[0] < 2:
            return []
        beside = (self.dialect.first_cells(row)[: self.columns[0]] for row in self.rows[:SIDE_ROWS])
        return [self.dialect.separator.join(cells) for cells in beside if any(cells)]


def parse_table(lines: list[str], options: ReadOptions) -> Table:
    """Parse lines of text. Anything among the numbers that is not one is an error that names its line."""
    parts = outline(lines, options)
    dialect, rows = parts.dialect, [lines[index] for index in parts.rows]
    if options.decimal is None and dialect.decimal == "," and not any(map(DECIMAL_COMMA.search, rows)):
        raise ValueError("has commas that could mark decimals or thousands: for decimals, give `decimal=','`")
    if parts.rows[-1] == len(lines) - 1 and _is_cut(rows, dialect):
        raise ValueError(f"is truncated: line {len(lines)} ends in the middle of a number")
    columns = _all_columns(rows, dialect, parts.first_columns)
    try:
        values = _parse_quickly(rows, dialect, columns)
    except ValueError:
        values = _parse_slowly(rows, parts.rows, dialect, columns)
    if (is_nan := np.isnan(values).any(axis=1)).any():
        raise ValueError(f"line {parts.rows[is_nan.argmax()] + 1} holds NaN")
    return Table(
        values, columns, parts.header, dialect, rows, parts.gaps, parts.empty_rows, parts.footer_lines
    )


def _all_columns(rows: list[str], dialect: Dialect, first_columns: tuple[int, ...]) -> Sequence[int]:
    """Extend the columns of numbers over a long row, up to any remarks at its end."""
    if first_columns[-1] < FIRST_CELLS - 1:
        return first_columns
    row = rows[len(rows) // 2]
    if '"' in row or dialect.separator == " ":
        cells = dialect.cells(row) if '"' in row else row.split()
        width, ending = len(cells), cells[-FIRST_CELLS:]
    else:
        width, ending = row.count(dialect.separator) + 1, row.rsplit(dialect.separator, FIRST_CELLS)[1:]
    while (
        ending
        and (not (cell := ending.pop().strip()) or dialect.is_remark(cell))
        and not dialect.is_number(cell)
    ):
        width -= 1
    if len(first_columns) == FIRST_CELLS - first_columns[0]:
        return range(first_columns[0], width)
    return [*first_columns, *range(FIRST_CELLS, width)]


def _is_cut(rows: list[str], dialect: Dialect) -> bool:
    """Tell whether a last line with no line end stops short of the form that the lines before keep."""
    last_cells = ((dialect.cells(row[-200:]) or [""])[-1] for row in rows[-200:])
    *before, last = (re.sub(r"[-+\d]", "0", cell.lower().lstrip("+-0123456789")) for cell in last_cells)
    if len(before) < FEWEST_ALIKE:
        return False
    if len(set(before)) == 1:
        return len(last) < len(before[0])
    return all("e" in form for form in before) and "e" not in last and last not in ("", ".0")


def _parse_quickly(rows: list[str], dialect: Dialect, columns: Sequence[int]) -> Floats:
    """Parse regular rows in compiled code; raise ValueError on anything else."""
    separator = dialect.separator
    if dialect.decimal == ",":
        if separator == "," or any("." in row for row in rows):
            raise ValueError("two decimal marks")
        rows = [row.replace(",", ".") for row in rows]
    if rows[0].rstrip(" ").endswith(separator):
        rows = [row.rstrip(" " + separator) for row in rows]
    has_gaps = len(columns) <= columns[-1]
    if has_gaps and (separator == " " or any(row.count(separator) != columns[-1] for row in rows)):
        raise ValueError("another width")
    used = columns if has_gaps else None
    values = np.loadtxt(rows, delimiter=separator.strip(" ") or None, comments=None, ndmin=2, usecols=used)
    if values.shape[1] != len(columns):
        raise ValueError("another width")
    return values


def _parse_slowly(rows: list[str], indices: list[int], dialect: Dialect, columns: Sequence[int]) -> Floats:
    values = np.empty((len(rows), len(columns)))
    for position, (row, index) in enumerate(zip(rows, indices, strict=True)):
        try:
            values[position] = _parse_line(row, index + 1, dialect, columns)
        except ValueError as error:
            advice = f"; if the table starts below it, give `skip_rows={index + 1}`"
            raise ValueError(f"{error}{advice if position < SHORTEST_TRACE else ''}") from None
    return values


def _parse_line(line: str, number: int, dialect: Dialect, columns: Sequence[int]) -> list[float]:
    cells = dialect.cells(line)
    has_surplus = any(
        dialect.is_number(cell) or not dialect.is_remark(cell) for cell in cells[columns[-1] + 1 :] if cell
    )
    if len(cells) <= columns[-1] or has_surplus:
        raise ValueError(f"line {number} has {len(cells)} cells where others have {columns[-1] + 1}")
    for column in columns:
        if not dialect.is_number(cells[column]):
            raise ValueError(f"line {number} has {excerpt(cells[column])} where a number should be")
    return [dialect.number(cells[column]) for column in columns]
