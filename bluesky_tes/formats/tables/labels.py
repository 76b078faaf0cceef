"""Labels that say to which channel, or to which trace, a row of a table belongs."""

import re
from dataclasses import dataclass

import numpy as np

from ...analysis.arrays import Floats, Ints
from ..options import CHANNEL_NAME, ReadOptions, describe_channel
from ..records import SHORTEST_TRACE
from .dialect import FIRST_CELLS
from .header import Header
from .parsing import Table
from .roles import CHANNEL_NUMBER_NAME, TRACE_NUMBER_NAME

BLOCK_CHANNEL = re.compile(r"[#%/\s]*(?:channel|chan|ch)\s*[:=,]?\s*(\d+|[A-H]|TR_\w+)\s*", re.IGNORECASE)
MOST_LABELS = 64  # A column called "channel" with more values than this is the signal itself.


@dataclass(frozen=True, eq=False)
class ChannelRows:
    """The rows of one channel, and their values. `names` is empty unless the rows name their channels."""

    rows: Ints
    values: Floats
    names: list[str]
    chosen: int = 0

    @property
    def explanation(self) -> dict[str, str]:
        return {"channel": describe_channel(self.names, self.chosen)} if self.names else {}

    @property
    def sole_channel(self) -> str | None:
        return self.names[0] if len(self.names) == 1 else None


def channel_rows(table: Table, header: Header, options: ReadOptions) -> ChannelRows:
    """Return the rows of the wanted channel, which are all rows unless channels take turns down the table."""
    labels = _column_labels(table, header)
    if labels is None:
        labels = _block_labels(table)
    if labels is None:
        return ChannelRows(np.arange(len(table.values)), table.values, [])
    names = list(dict.fromkeys(labels.tolist()))
    chosen = options.choose_channel(names)
    rows = np.flatnonzero(labels == names[chosen])
    return ChannelRows(rows, table.values[rows], names, chosen)


def trace_words(table: Table, header: Header) -> list[Floats]:
    """Return, as numbers, each column of words that names the traces."""
    named = (column for column in _word_columns(table) if TRACE_NUMBER_NAME.fullmatch(header.names[column]))
    return [np.unique(table.words(column), return_inverse=True)[1].astype(float) for column in named]


def _word_columns(table: Table) -> list[int]:
    last = min(table.columns[-1], FIRST_CELLS)
    return sorted(set(range(last)) - set(table.columns[:FIRST_CELLS])) if table.rows else []


def _column_labels(table: Table, header: Header) -> np.ndarray | None:
    names = header.leading_names or header.names[:FIRST_CELLS]
    for position, column in enumerate(table.columns[: len(names)]):
        if column < len(names) and CHANNEL_NUMBER_NAME.fullmatch(names[column]) and len(table.columns) > 1:
            series = table.values[:, position]
            if (series == np.rint(series)).all() and len(np.unique(series)) <= MOST_LABELS:
                return series.astype(int).astype(str)
    for column in _word_columns(table):
        first = "".join(table.dialect.first_cells(table.rows[0])[column : column + 1])
        if (column < len(names) and CHANNEL_NUMBER_NAME.fullmatch(names[column])) or CHANNEL_NAME.fullmatch(
            first
        ):
            words = np.array(table.words(column))
            if (words[-SHORTEST_TRACE:] != "").all():  # Else it is a setting beside the first rows.
                return words
    return None


def _block_labels(table: Table) -> np.ndarray | None:
    """CAEN's WaveDump names the channel in a header above each trace."""
    names = []
    for lines in table.header, *table.gaps.values():
        match = next(filter(None, map(BLOCK_CHANNEL.fullmatch, lines)), None)
        if match is None or not table.gaps:
            return None
        names.append(match[1])
    return np.repeat(names, np.diff([0, *table.gaps, len(table.values)]))
