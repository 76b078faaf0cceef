"""How a text file separates its cells and writes its numbers."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from ..errors import excerpt

SEPARATORS = ("\t", ";", "|", ",", " ")
FIRST_CELLS = 64  # Of a longer row, only these are looked at to tell what the row is.
INFINITY = r"inf(?:inity)?|∞|unendlich"
NUMBERS = {
    mark: re.compile(rf"[-+]?(([0-9]+([{mark}][0-9]*)?|[{mark}][0-9]+)(e[-+]?[0-9]+)?|nan|{INFINITY})", re.I)
    for mark in ".,"
}
# A cell beside the numbers: words that are not a unit, hexadecimal flags, a date or a time of day.
REMARK = re.compile(
    r"(?![pnuµμm]?[sv]$)[^\W\d][^\t;|]*|0x[0-9a-f]+|\d+([-/.])\w+\1\d+([ T][\d:.,+Z]+)?|\d+:\d\d:[\d.,]+",
    re.I,
)
HALF_A_NUMBER = re.compile(r"(^|,)-0,|,0\d")  # What "-0,05" falls into when it is split at its comma.


@dataclass(frozen=True)
class Dialect:
    """The cell separator (" " stands for any white space) and the decimal mark.

    With `allows_any_remark`, a row may hold anything at all beside its numbers.
    """

    separator: str
    decimal: str
    allows_any_remark: bool = False

    def cells(self, line: str) -> list[str]:
        """Split a line, without the empty cells at its end."""
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(None if self.separator == " " else self.separator)
        cells = [cell.strip().lstrip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def first_cells(self, line: str) -> list[str]:
        """Return the first cells of a line, quickly even if it has millions."""
        return self.cells(line[: 100 * FIRST_CELLS])[:FIRST_CELLS]

    def is_number(self, cell: str) -> bool:
        return bool(NUMBERS[self.decimal].fullmatch(cell))

    def is_remark(self, cell: str) -> bool:
        return self.allows_any_remark or bool(REMARK.fullmatch(cell))

    def number(self, cell: str) -> float:
        return float(
            re.sub(INFINITY, "inf", cell.replace(",", "."), flags=re.I)
            if cell[-1] > "9"
            else cell.replace(",", ".")
        )

    def number_columns(self, line: str) -> tuple[int, ...]:
        """Return those of the first columns that hold numbers, or none if the others are not remarks."""
        start = line[: 100 * FIRST_CELLS]
        if self.separator == "," and '"' not in start and "." not in start and HALF_A_NUMBER.search(start):
            cells = self.first_cells(line)
            if any(re.fullmatch(r"-0|0\d+(e[-+]?\d+)?", cell, re.I) for cell in cells):
                return ()
        cells = self.first_cells(line)
        columns = tuple(column for column, cell in enumerate(cells) if self.is_number(cell))
        others = [cell for cell in cells if cell and not self.is_number(cell)]
        if others and self.separator == " " and not self.allows_any_remark:
            return ()
        return columns if all(map(self.is_remark, others)) else ()


def find_dialect(
    probes: list[str], decimal: str | None, allows_any_remark: bool
) -> tuple[Dialect, tuple[int, ...]]:
    """Return the dialect in which most probes are alike rows of numbers, and their first columns."""
    readings = _readings(probes, decimal, False)
    if allows_any_remark and not readings:
        readings = sorted(
            _readings(probes, decimal, True), key=lambda reading: (-reading[0], -len(reading[2]))
        )[:1]
    if not readings:
        example = (
            f"; a line is {excerpt(probes[0])}. If some columns hold samples, name them with `columns`"
            if probes
            else ""
        )
        raise ValueError(f"holds no table of numbers{example}")
    most = max(count for count, _, _ in readings)
    (dialect, columns), *rivals = (reading[1:] for reading in readings if reading[0] == most)
    if any(len(other) != len(columns) for _, other in rivals):
        raise ValueError(
            f"has lines such as {excerpt(probes[0])}: give `decimal=','` if the comma marks decimals, "
            "or `decimal='.'` if it separates columns"
        )
    return dialect, columns


def _readings(
    probes: list[str], decimal: str | None, is_lenient: bool
) -> list[tuple[int, Dialect, tuple[int, ...]]]:
    text = "".join(probe[: 100 * FIRST_CELLS] for probe in probes)
    readings = []
    for separator in (s for s in SEPARATORS if s in text or s == " "):
        for mark in decimal or (".," if "," in text else "."):
            if separator == mark and '"' not in text:
                continue
            dialect = Dialect(separator, mark, is_lenient)
            votes = Counter(filter(None, map(dialect.number_columns, probes)))
            if votes:
                # One long row outweighs the few settings above it.
                best = max(votes, key=lambda columns: votes[columns] * (1 if len(columns) < 8 else 100))
                readings.append((votes[best], dialect, best))
    return readings
