"""What the text around a table says: the names and units of its columns, and the settings."""

import re
from functools import cached_property
from itertools import pairwise

from ..errors import excerpt
from ..options import CHANNEL_NAME
from ..records import SHORTEST_TRACE
from ..settings import INTERVAL, Settings, is_named
from .parsing import Table

# Case is ignored, since headers get capitalised and no detector gives megavolts.
PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
UNITS = {
    unit: re.compile(rf"(?:(?<![^\W_])|(?<=ch\d))({prefixes})(?:{names})(?![^\W_]|/\w)")
    for unit, names, prefixes in (
        ("s", "s|secs?|seconds?", "|".join(PREFIXES)),
        ("V", "v|volts?", "|".join(prefix for prefix in PREFIXES if prefix != "p")),
    )
}
# The units in "20 mV" and "range (mV): 20" belong to a setting, not to a column.
SETTING = re.compile(
    r"\w+[)\]]?[ \"]*[:=,;\t][ \t\"=,;]*[-+]?\.?\d[\d.]*(e[-+]?\d+)?( ?[munµμp]?[sv]\b)?"
    r"|(?<![\w.,])(?<!channel )(?<!trace )(?<!ch )\d[\d.,]* \w+"
)
STARTS_WITH_SETTING = re.compile(r"[^,;\t|]{,100}[:=] *[-+]?\.?\d")
QUOTED_CELL = re.compile(r'(?<![^\n\t,;])"[^"]*"')
GARBLED_UNIT = re.compile(r"[^\x00-\x7f][sv]\b(?<!\b[µμ].)|\?[sv]\b")  # A µ from another code page.
AXIS_LABEL = re.compile(r"(x-axis|t|time|index|sample|)([ _]?[(\[]?[munµμp]?s[)\]]?)?", re.IGNORECASE)
UNIT_REMARK = re.compile(r"unit|\bin\b", re.IGNORECASE)


class Header:
    """The header of a table. Columns are counted as in the table's `values`."""

    def __init__(self, table: Table) -> None:
        self._table = table
        text = QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), "\n".join(table.header))
        self.lines = [line.lstrip("#%/ ") for line in text.split("\n") if line]

    @cached_property
    def settings(self) -> Settings:
        """The settings above the table, beside it and between its blocks."""
        between = dict.fromkeys(line for gap in self._table.gaps.values() for line in gap)
        lines = [*self._settings_under_their_names(), *self.lines, *self._table.side_lines, *between]
        return Settings(lines, has_decimal_commas=self._table.dialect.separator != ",")

    @cached_property
    def names(self) -> list[str]:
        """The name of each of the file's columns, without its unit; empty if it has none."""
        columns = self._table.columns
        for row in reversed(self._label_rows):
            names = [re.sub(r"\s*[(\[].*", "", label) for label in row]
            own = [names[column] for column in columns]
            if any(name.strip("-") and not UNITS["V"].fullmatch(name.lower()) for name in own[1:] or own):
                return self._with_channel_names(names)
        return [""] * (columns[-1] + 1)

    @cached_property
    def leading_names(self) -> list[str]:
        """The names above the first columns of long rows, where the last stands for all the samples."""
        cells = self.cells(self.lines[-1]) if self.lines else []
        is_for_samples = 1 < len(cells) < len(self._table.columns) and re.fullmatch(
            r"samples?|data|wave(form)?|trace|values", cells[-1], re.IGNORECASE
        )
        return cells if is_for_samples else []

    def label(self, column: int) -> str:
        """Return all that stands above a column."""
        return " ".join(row[self._table.columns[column]] for row in self._label_rows)

    def own_unit(self, column: int, unit: str) -> float | None:
        """Return what 1 in a column is in "s" or "V", if the column's own label says so."""
        for row in reversed(self._label_rows):
            label = row[self._table.columns[column]]
            if GARBLED_UNIT.search(label.lower()):
                raise ValueError(f"has a garbled unit in {excerpt(label)}: write u for µ, or save as UTF-8")
            if scales := mentioned_units(label, unit):
                return min(scales)  # As in "V (mV)".
        return None

    def unit(self, column: int, unit: str) -> float | None:
        """Return what 1 in a column is in "s" or "V", or None if the header is silent."""
        if own := self.own_unit(column, unit):
            return own
        remarks = [line for line in self.lines[:-2] + self._table.side_lines if UNIT_REMARK.search(line)]
        for cells in map(self.cells, remarks):
            if len(cells) > self._table.columns[-1] > 1 and (
                scales := mentioned_units(cells[self._table.columns[column]], unit)
            ):
                return min(scales)
        found = set(mentioned_units("\n".join(line[:2000] for line in remarks + self.lines[-2:]), unit))
        if len(found) > 1:
            option = "volts_per_count" if unit == "V" else "sample_interval"
            raise ValueError(
                f"has several units of {unit} that do not line up with its columns: give `{option}`"
            )
        return found.pop() if found else None

    def cells(self, line: str) -> list[str]:
        """Split a line of labels."""
        if self._table.dialect.separator == " " and '"' not in line:
            # "Time (ms)  Channel A" is two cells, and so is "(ms) (V)".
            return re.findall(r"(?i:channel \w\b|[^\s(\[]+)(?: ?[(\[].*?[)\]])?|[(\[].*?[)\]]", line)
        return self._table.dialect.cells(line)

    @cached_property
    def _label_rows(self) -> list[list[str]]:
        """Those of the last three lines that have a label for each column."""
        lines = [line for line in self.lines[-3:] if not STARTS_WITH_SETTING.match(line)]
        rows = [row for row in map(self.cells, lines) if len(row) > self._table.columns[-1]]
        return [row for row in rows if not self._is_setting(row)]

    def _is_setting(self, row: list[str]) -> bool:
        """Tell "Probe,10,1" and "bias 95 uA" from "time,1,2" and "event,0,1,2"."""
        if len(row) == 2:
            return self._table.dialect.is_number(row[1]) or row[0].endswith(":")
        if self._table.columns[-1] > SHORTEST_TRACE:
            return False
        # Where spaces separate the cells, any sentence looks like a row of labels.
        cells = row[1:] if self._table.dialect.separator == " " else row[1 : self._table.columns[-1] + 1]
        numbers = [self._table.dialect.is_number(cell) for cell in cells]
        return any(numbers) and not (all(numbers) and AXIS_LABEL.fullmatch(row[0]))

    def _with_channel_names(self, names: list[str]) -> list[str]:
        if names[0] == "x-axis":  # Keysight scopes call their channels just 1, 2...
            return ["time", *(f"CH{name}" if name.isdecimal() else name for name in names[1:])]
        signals = [column for column in self._table.columns if column]
        if len({names[column] for column in signals}) < len(signals):
            # All are called "Voltage", and a line further up says which input each is.
            for cells in map(self.cells, self.lines[-40:]):
                if len(cells) > signals[-1] and all(
                    CHANNEL_NAME.fullmatch(cells[column]) for column in signals
                ):
                    return [names[0], *cells[1:]]
        return names

    def _settings_under_their_names(self) -> list[str]:
        """Rigol scopes write the sample interval in a column of its own, under the word Increment."""
        first_cells = [self._table.dialect.first_cells(line) for line in self.lines]
        return [
            f"{name}: {cell}"
            for upper, lower in pairwise(first_cells)
            if not any(map(self._table.dialect.is_number, upper))
            for name, cell in zip(upper, lower, strict=False)
            if is_named(re.sub(r" ?\(\w+\)$", "", name), INTERVAL) and self._table.dialect.is_number(cell)
        ]


def mentioned_units(text: str, unit: str) -> list[float]:
    """Return the size of each multiple of "s" or "V" that a text names."""
    text = re.sub(r"(?<=[(\[][munµμ]) ", "", SETTING.sub("", text.lower()))
    return [PREFIXES[prefix] for prefix in UNITS[unit].findall(text)]
