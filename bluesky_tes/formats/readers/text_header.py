"""What the lines above a table say: column names, units, the sample interval and the length."""

import re
from contextlib import suppress
from functools import cached_property

from ..units import parse_quantity
from .text_table import TextTable

# Case is ignored, since headers get capitalised and no detector gives megavolts.
PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
UNITS = {
    unit: re.compile(rf"(?<![^\W_])({prefixes})(?:{names})(?![^\W_]|/\w)")
    for unit, names, prefixes in (
        ("s", "s|secs?|seconds?", "|".join(PREFIXES)),
        ("V", "v|volts?", "|".join(prefix for prefix in PREFIXES if prefix != "p")),
    )
}
# The units in "20 mV" and "range (mV): 20" belong to a setting, not to a column.
SETTING = re.compile(r"(?<![\w.,])(?<!channel )(?<!trace )\d[\d.,]* \w+|\w+[)\]]? *[:=,;\t][ \t]*[-+]?\.?\d")
QUOTED_CELL = re.compile(r'(?<![^\n\t,;])"[^"]*"')
GARBLED_UNIT = re.compile(r"[^\x00-\x7f][sv]\b(?<!\b[µμ].)|\?[sv]\b")  # A µ from another code page.
INTERVAL_KEYS = r"(?:x ?)?increment|x ?inc|sampl\w*[ _](?:interval|period)|time[ _]?step|delta[ _]?[tx]|dt"
RATE_KEYS = r"sampl\w*[ _](?:rate|frequency)"
VALUE = (
    r"\s*(?:[(\[_](?P<label>[\w/]*)[)\]]?)?[\"\s:=,;|]+"
    r"(?P<number>\d[\d.{comma}]*(?:e[-+]?\d+)?) ?(?P<unit>[^\W\d][\w/]*)?"
)


class Header:
    """The header of a text table. Columns are counted as in the table's `values`."""

    def __init__(self, table: TextTable) -> None:
        self._table = table
        text = QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), "\n".join(table.header))
        self._lines = [line.lstrip("#%/ ") for line in text.split("\n") if line]

    @cached_property
    def _labels(self) -> list[list[str]]:
        """The cells above each column, in those of the last three lines that have one for each."""
        rows = [self._cells(line) for line in self._lines[-3:]]
        rows = [row for row in rows if not (len(row) == 2 and self._table.dialect.is_number(row[1]))]
        columns = self._table.columns
        return [[row[column] for column in columns] for row in rows if len(row) > columns[-1]]

    @cached_property
    def names(self) -> list[str] | None:
        """Each column's name without its unit, if the columns are named."""
        for labels in reversed(self._labels):
            names = [re.sub(r"\s*[(\[].*", "", label) for label in labels]
            if any(name.strip("-") and not UNITS["V"].fullmatch(name.lower()) for name in names[1:] or names):
                return names
        return None

    def unit(self, column: int, unit: str) -> float | None:
        """Return what 1 in a column is in "s" or "V", or None if the header is silent."""
        for labels in reversed(self._labels):
            if GARBLED_UNIT.search(labels[column].lower()):
                raise ValueError(f"has a garbled unit in {labels[column]!r}: write u for µ, or save as UTF-8")
            if scales := _mentions(labels[column], unit):
                return min(scales)  # As in "V (mV)".
        remarks = [line for line in self._lines[:-2] if re.search(r"unit|\bin\b", line, re.IGNORECASE)]
        scales = list(set(_mentions("\n".join(remarks + self._lines[-2:]), unit)))
        if len(scales) > 1:
            raise ValueError(
                f"has a header with several units of {unit} that do not line up with its columns"
            )
        return scales.pop() if scales else None

    @property
    def sample_interval(self) -> float | None:
        """Seconds between samples, if stated as a setting or under a column called Increment."""
        for upper, lower in zip(self._lines, self._lines[1:], strict=False):
            for name, cell in zip(self._cells(upper), self._cells(lower), strict=False):
                if re.fullmatch(INTERVAL_KEYS, name.lower()) and self._table.dialect.is_number(cell):
                    return float(cell.replace(",", "."))
        rate = self._setting(RATE_KEYS, "Hz")
        return self._setting(INTERVAL_KEYS, "s") or (1 / rate if rate else None)

    @property
    def claimed_rows(self) -> float:
        """The length that LeCroy and Tektronix scopes state, or 0."""
        length = self._setting("segment ?size|record length", "points") or 0
        return length * (self._setting("segments", "points") or 1)

    def _cells(self, line: str) -> list[str]:
        if self._table.dialect.separator == " " and '"' not in line:
            # "Time (ms)  Channel A" is two cells, and so is "(ms) (V)".
            return re.findall(r"(?i:channel \w\b|[^\s(\[]+)(?: ?[(\[].*?[)\]])?|[(\[].*?[)\]]", line)
        return self._table.dialect.cells(line)

    def _setting(self, keys: str, unit: str) -> float | None:
        value = VALUE.format(comma="" if self._table.dialect.separator == "," else ",")
        for line in self._lines:
            if match := re.search(rf"\b(?:{keys}){value}", line, re.IGNORECASE):
                named = re.sub("Sa?/s|Sps|SPS", "Hz", match["unit"] or match["label"] or "")
                with suppress(ValueError):
                    return parse_quantity(match["number"].rstrip(",").replace(",", ".") + named, unit)
        return None


def _mentions(text: str, unit: str) -> list[float]:
    """Return the size of each multiple of `unit` that the text names."""
    text = re.sub(r"(?<=[(\[][munµμ]) ", "", SETTING.sub("", text.lower()))
    return [PREFIXES[prefix] for prefix in UNITS[unit].findall(text)]
