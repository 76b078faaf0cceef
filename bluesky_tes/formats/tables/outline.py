"""Which lines of a text file are its header, its rows, the gaps between blocks of rows, and its footer."""

import bisect
import re
from dataclasses import dataclass

from ..options import ReadOptions
from ..records import MOST_CHANNELS, SHORTEST_TRACE
from .dialect import Dialect, find_dialect

PROBED_LINES = 12
LONGEST_HEADER = 300  # Lines that may look like rows and still be settings.
MOST_PARTLY_EMPTY = 8  # Rows at either end in which some channels have a sample and others have none.
STARTS_WITH_NUMBER = re.compile(r'[ \t;|,"]*[-+]?[.,]?\d')
BLANK = re.compile(r'[ \t\f;|,"]*([-=*_~]{3,}[ \t;|,"]*)?')
COMMENT = re.compile(r'[ \t"]*(#(?!N/A|[A-Z/0]+[!?])|%|//)')  # #N/A and #DIV/0! are a spreadsheet's errors.
WORD = re.compile(r"[^\W\d]{2}")
SETTING_NAME = re.compile(r"(?!n/?a$|null$|none$)[^\W\d](\D*|.*[^\W\d]{2}.*|0)", re.IGNORECASE)
ANY_NUMBER = re.compile(r"0x[0-9a-f]+|[-+]?\d[\d.:/-]*(e[-+]?\d+)?|\s", re.IGNORECASE)


@dataclass(frozen=True)
class Outline:
    """The parts of a text file. `rows` are line numbers from 0.

    `gaps` gives, for each row that starts a new block, the lines between it and the row before.
    """

    dialect: Dialect
    first_columns: tuple[int, ...]
    header: list[str]
    rows: list[int]
    gaps: dict[int, list[str]]
    empty_rows: int
    footer_lines: int


def outline(lines: list[str], options: ReadOptions) -> Outline:
    """Sort the lines. What looks like a damaged row stays among the rows, to be refused."""
    start = options.skip_rows or 0
    match = STARTS_WITH_NUMBER.match
    unusual = [index for index, line in enumerate(lines) if not match(line)]
    ignored = {index for index in unusual if BLANK.fullmatch(lines[index]) or COMMENT.match(lines[index])}
    body = [index for index in range(start, len(lines)) if index not in ignored]
    # Probes are spread over the second half, and avoid the headers that some files repeat.
    probes = body[:: -max(1, len(body) // (2 * PROBED_LINES))][:PROBED_LINES]
    if len(body) > 4 * PROBED_LINES and not all(match(lines[index]) for index in probes):
        probes += [index for index in body[len(body) // 2 :][:200] if match(lines[index])][:PROBED_LINES]
    dialect, columns = find_dialect(
        [lines[index] for index in probes], options.decimal, options.columns is not None
    )

    def is_row(index: int) -> bool:
        return _is_row(lines[index], dialect, columns)

    first = _first_row(lines, body, dialect, columns)
    last = next(p for p in reversed(range(len(body))) if is_row(body[p]) or not WORD.search(lines[body[p]]))
    rows, footer_lines = body[first : last + 1], len(body) - last - 1
    header = [line for line in lines[: rows[0]] if not BLANK.fullmatch(line)]
    forms = {ANY_NUMBER.sub("", line) for line in header if re.search(r"[^\W\deE]", line)}
    inner = unusual[bisect.bisect(unusual, rows[0]) : bisect.bisect(unusual, rows[-1])]
    repeats = {index for index in inner if index not in ignored and _is_repeat(lines[index], forms)}
    if repeats:
        rows = [index for index in rows if index not in repeats]
    filled = _without_empty_ends(lines, rows, dialect, columns)
    gaps: dict[int, list[str]] = {}
    for index in inner:
        if (index in ignored or index in repeats) and filled[0] < index < filled[-1]:
            gaps.setdefault(bisect.bisect(filled, index), []).append(lines[index])
    return Outline(dialect, columns, header, filled, gaps, len(rows) - len(filled), footer_lines)


def _is_repeat(line: str, header_forms: set[str]) -> bool:
    """Tell whether a line is one of the header again, apart from its numbers."""
    return len(line) < 10_000 and ANY_NUMBER.sub("", line) in header_forms


def _is_row(line: str, dialect: Dialect, columns: tuple[int, ...]) -> bool:
    cells = dialect.first_cells(line)[columns[0] :]
    numbers = [cell for cell in cells if dialect.is_number(cell)]
    is_as_wide = len(cells) == columns[-1] + 1 - columns[0]
    if numbers and numbers[0] == cells[0]:
        # A row of names such as "1,2,Comment" or "0 dB" has no number where the rows have one.
        return is_as_wide or bool(dialect.number_columns(line))
    # Only its first cell is amiss. "dt,2e-9" and "time,1,2,3" are headers all the same.
    if not is_as_wide or len(numbers) < max(1, len(cells) - 1) or all(map(str.isdigit, numbers)):
        return False
    return not SETTING_NAME.fullmatch(cells[0])


def _first_row(lines: list[str], body: list[int], dialect: Dialect, columns: tuple[int, ...]) -> int:
    """Return the position in `body` of the table's first row.

    A setting such as "Samples<tab>100" can look like a row, but then words follow it before a plain row does.
    """
    first = None
    for position, index in enumerate(body):
        if not _is_row(lines[index], dialect, columns):
            first = None
            continue
        first = position if first is None else first
        found = dialect.number_columns(lines[index])
        is_plain = bool(STARTS_WITH_NUMBER.match(lines[index])) and found[-1:] == columns[-1:]
        if is_plain or position - first >= LONGEST_HEADER or len(columns) >= SHORTEST_TRACE:
            return first
    if first is None:
        return next(p for p, index in enumerate(body) if _is_row(lines[index], dialect, columns))
    return first


def _without_empty_ends(
    lines: list[str], rows: list[int], dialect: Dialect, columns: tuple[int, ...]
) -> list[int]:
    """Leave out the first and last rows where a scope wrote a time but no sample."""
    if dialect.separator == " " or not 1 < len(columns) <= MOST_CHANNELS + 1:
        return rows

    def count_empty(ordered: list[int]) -> int:
        partly = 0
        for position, index in enumerate(ordered):
            cells = [cell.strip(' "') for cell in lines[index].split(dialect.separator)]
            empty = [column for column in columns[1:] if column < len(cells) and not cells[column]]
            partly += len(empty) < len(columns) - 1
            # A last line without a line end may have been cut off.
            if (
                not empty
                or len(cells) <= columns[-1]
                or partly > MOST_PARTLY_EMPTY
                or index == len(lines) - 1
            ):
                return position
        return 0

    kept = rows[count_empty(rows) : len(rows) - count_empty(rows[::-1])]
    return kept if len(kept) >= SHORTEST_TRACE else rows
