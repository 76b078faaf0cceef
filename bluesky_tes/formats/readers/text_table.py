"""From a text file, however it was saved, to its header lines and its table of numbers."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...analysis.arrays import Floats

LARGEST_FILE = 4 << 30
PROBED_LINES = 12
FEWEST_ALIKE = 50
SEPARATORS = ("\t", ";", "|", ",", " ")
COMMENT = re.compile(r'[ \t"]*(#(?!N/A|[A-Z/0]+[!?])|%|//)')  # #N/A and #DIV/0! are a spreadsheet's errors.
LOOKALIKES = {"-": "\u2212\u2013", " ": "\xa0\u202f", "": "\u200b\ufeff\x1a"}
NUMBERS = {
    mark: re.compile(rf"[-+]?((\d+([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
    for mark in ".,"
}
WORD = re.compile(r"[^\W\d]{2}")
REMARK = re.compile(r"(?![pnuµμm]?[sv]$)[^\W\d][^\t;|]*", re.IGNORECASE)  # A cell of words, but not a unit.
SETTING_NAME = re.compile(r"(?!n/?a$|null$|none$)[^\W\d]\D*", re.IGNORECASE)
HALF_A_NUMBER = re.compile(r"(^|,)-0,|,0\d")  # What "-0,05" falls into when it is split at its comma.
DECIMAL_COMMA = re.compile(r",(?!\d{3}(?![\deE]))|(?<!\d)0,|\d{4},")  # A comma that cannot group thousands.


@dataclass(frozen=True)
class Dialect:
    """How a file separates cells (" " stands for any white space) and marks decimals."""

    separator: str
    decimal: str

    def cells(self, line: str) -> list[str]:
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(None if self.separator == " " else self.separator)
        cells = [cell.strip().lstrip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def is_number(self, cell: str) -> bool:
        return bool(NUMBERS[self.decimal].fullmatch(cell))

    def number_columns(self, line: str) -> tuple[int, ...]:
        """Return the columns that hold numbers, or none if the others are not remarks."""
        if self.separator == "," and '"' not in line and "." not in line and HALF_A_NUMBER.search(line):
            return ()
        cells = self.cells(line)
        columns = tuple(column for column, cell in enumerate(cells) if self.is_number(cell))
        others = (cell for cell in cells if cell and not self.is_number(cell))
        return columns if all(self.separator != " " and REMARK.fullmatch(cell) for cell in others) else ()


@dataclass(frozen=True, eq=False)
class TextTable:
    """The numbers of a file, the file's `columns` that hold them, and the lines above."""

    values: Floats
    header: list[str]
    dialect: Dialect
    columns: tuple[int, ...]


def text_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes suggest, or None if they are not text."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
        text = head.decode(encoding, "ignore")
        is_latin = encoding == "utf-8" or 2 * len(text.encode("ascii", "ignore")) > len(text)
        # LeCroy scopes put a few stray bytes after their name.
        if text and is_latin and len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) <= len(head) // 40:
            return encoding
    return None


def read_table(path: Path, decimal: str | None) -> TextTable:
    """Parse a text file. Anything among the numbers that is not one is an error that names its line."""
    lines = _read_lines(path)
    filled = [index for index, line in enumerate(lines) if line.strip(' \t;|,"')]
    body = [index for index in filled if not COMMENT.match(lines[index])]
    probes = body[:: -max(1, len(body) // (2 * PROBED_LINES))][:PROBED_LINES]  # Spread over the second half.
    dialect, columns = _find_dialect([lines[index] for index in probes], decimal)
    body = _without_title_and_footer(lines, body, dialect, columns)
    rows = [lines[index] for index in body]
    if decimal is None and dialect.decimal == "," and not any(map(DECIMAL_COMMA.search, rows)):
        raise ValueError("has commas that could mark decimals or thousands: for decimals, give --decimal ,")
    if body[-1] == len(lines) - 1 and _is_cut(rows, dialect):
        raise ValueError(f"is truncated: line {len(lines)} ends in the middle of a number")
    try:
        values = _parse_quickly(rows, dialect, len(columns))
    except ValueError:
        values = np.array([_parse_line(lines[index], index + 1, dialect, columns) for index in body])
    if not np.isfinite(values).all():
        line = body[np.isfinite(values).all(axis=1).argmin()] + 1
        raise ValueError(f"line {line} holds NaN or infinity")
    return TextTable(values, [lines[index] for index in filled[: filled.index(body[0])]], dialect, columns)


def _read_lines(path: Path) -> list[str]:
    if path.stat().st_size > LARGEST_FILE:
        raise ValueError("is over the limit of 4 GiB for a text file: split it, or save it as binary")
    data = path.read_bytes()
    encoding = text_encoding(data[:128])
    if encoding is None:
        raise ValueError("is not text")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"is truncated or damaged {encoding.upper()} text") from None
        text = data.decode("latin-1")  # Only the µ of a unit matters, and a garbled unit is refused.
    for plain, characters in LOOKALIKES.items():
        for character in characters:
            text = text.replace(character, plain)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _find_dialect(probes: list[str], decimal: str | None) -> tuple[Dialect, tuple[int, ...]]:
    """Return the dialect in which most probes are alike rows of numbers, and their columns."""
    text = "".join(probes)
    readings = []
    for separator in (s for s in SEPARATORS if s in text or s == " "):
        for mark in decimal or (".," if "," in text else "."):
            if separator == mark and '"' not in text:
                continue
            dialect = Dialect(separator, mark)
            votes = Counter(filter(None, map(dialect.number_columns, probes)))
            readings += [(count, dialect, columns) for columns, count in votes.most_common(1)]
    if not readings:
        raise ValueError("holds no table of numbers" + (f"; it ends in {probes[0][:60]!r}" if probes else ""))
    most = max(count for count, _, _ in readings)
    (dialect, columns), *rivals = (reading[1:] for reading in readings if reading[0] == most)
    if any(len(other) != len(columns) for _, other in rivals):
        raise ValueError(
            f"has lines such as {probes[0][:30]!r}: give --decimal , if the comma marks decimals, "
            "or --decimal . if it separates columns"
        )
    return dialect, columns


def _without_title_and_footer(
    lines: list[str], body: list[int], dialect: Dialect, columns: tuple[int, ...]
) -> list[int]:
    """Trim lines of words from both ends. What looks like a damaged row stays, to be refused."""

    def is_row(position: int) -> bool:
        cells = dialect.cells(lines[body[position]])[columns[0] :]
        numbers = [cell for cell in cells if dialect.is_number(cell)]
        is_as_wide = len(cells) == columns[-1] + 1 - columns[0]
        if numbers and numbers[0] == cells[0]:
            return is_as_wide or bool(dialect.number_columns(lines[body[position]]))
        # Only its first cell is amiss. "dt,2e-9" and "time,1,2,3" are headers all the same.
        if not is_as_wide or len(numbers) < max(1, len(cells) - 1) or all(map(str.isdigit, numbers)):
            return False
        return len(cells) > 2 or not SETTING_NAME.fullmatch(cells[0])

    first = next(filter(is_row, range(len(body))))
    last = next(p for p in reversed(range(len(body))) if is_row(p) or not WORD.search(lines[body[p]]))
    return body[first : last + 1]


def _is_cut(rows: list[str], dialect: Dialect) -> bool:
    """Tell whether a last line with no line end stops short of the form that the lines before keep."""
    endings = (dialect.cells(row)[-1].lower().lstrip("+-0123456789") for row in rows[-200:])
    *before, last = (re.sub(r"[-+\d]", "0", ending) for ending in endings)
    if len(before) < FEWEST_ALIKE:
        return False
    if len(set(before)) == 1:
        return len(last) < len(before[0])
    return all("e" in form for form in before) and "e" not in last and last not in ("", ".0")


def _parse_quickly(rows: list[str], dialect: Dialect, width: int) -> Floats:
    """Parse regular rows in compiled code; raise ValueError on anything else."""
    if dialect.decimal == ",":
        if any("." in row for row in rows):
            raise ValueError("two decimal marks")
        rows = [row.replace(",", ".") for row in rows]
    if rows[0].rstrip(" ").endswith(dialect.separator):
        rows = [row.rstrip(" " + dialect.separator) for row in rows]
    values = np.loadtxt(rows, delimiter=dialect.separator.strip(" ") or None, comments=None, ndmin=2)
    if values.shape[1] != width:
        raise ValueError("another width")
    return values


def _parse_line(line: str, number: int, dialect: Dialect, columns: tuple[int, ...]) -> list[float]:
    cells = dialect.cells(line)
    has_surplus = not all(REMARK.fullmatch(cell) for cell in cells[columns[-1] + 1 :] if cell)
    if len(cells) <= columns[-1] or has_surplus:
        raise ValueError(f"line {number} has {len(cells)} cells where others have {columns[-1] + 1}")
    for column in columns:
        if not dialect.is_number(cells[column]):
            raise ValueError(f"line {number} has {cells[column][:30]!r} where a number should be")
    return [float(cells[column].replace(",", ".")) for column in columns]
