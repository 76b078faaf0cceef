"""Traces that lie in the rows of a table."""

import re

import numpy as np

from ...analysis.arrays import Floats, Ints
from .. import time_axis
from ..options import ReadOptions
from ..records import SHORTEST_TRACE, Records, start_times_ps
from .cutting import stated_length
from .dialect import FIRST_CELLS
from .header import Header
from .labels import channel_rows
from .parsing import Table
from .roles import positions
from .scale import scaled

MOST_LABELS = 6  # Columns before the samples that may hold a number or a time for each trace.


def read_rows(table: Table, header: Header, options: ReadOptions) -> Records:
    """Return the traces of a table that has one a row."""
    channel = channel_rows(table, header, options)
    if options.channel is not None and not channel.names:
        raise ValueError("has one trace a row, and so no channels: leave out `channel`")
    values = channel.values
    explanation = {**channel.explanation, "layout": "one trace a row"}
    starts = _time_tags(table, values, header)
    if options.columns is not None:
        signals = positions(options.columns, table, header)
        values, ends = values[:, signals], [signals[0], signals[-1]]
    else:
        first, stop = (
            (0, values.shape[1])
            if options.skip_samples is not None
            else _sample_columns(table, values, header)
        )
        values, ends = values[:, first:stop], [first, stop - 1]
    explanation["signal"] = f"columns {table.columns[ends[0]] + 1} to {table.columns[ends[1]] + 1}"
    stated = None if options.sample_interval else header.settings.any_interval()
    interval, source = (stated.value, stated.words) if stated else (None, "")
    times = values[0, max(0, options.skip_samples or 0) :]
    if len(values) > 1 and options.time_column not in (0, "0") and time_axis.is_axis(times):
        if not (options.sample_interval or time_axis.is_index(times)):
            interval, source = time_axis.interval(times[None], header.unit(0, "s"), header.settings)
        is_signal = np.array([not time_axis.is_axis(row[-len(times) :]) for row in values])
        explanation["times"] = "the first row" if is_signal[1:].all() else "a row before each trace"
        values, starts = values[is_signal], None
    if not options.samples and values.size:
        shape = len(values), values.shape[1] - abs(options.skip_samples or 0)
        if (length := stated_length(shape, header.settings, 0, False)) != shape[1]:
            values, starts = values.reshape(-1, length), None
    explanation |= {"interval from": source} if source else {}
    records = Records(
        values,
        interval,
        start_times_ps=starts,
        explanation=explanation,
        sole_channel=channel.sole_channel,
        is_self_described=options.columns is not None or bool(header.leading_names),
    )
    return scaled(records, header, ends[1:], options)


def _sample_columns(table: Table, values: Floats, header: Header) -> tuple[int, int]:
    """Return the first column of samples, and the column after the last."""
    width = values.shape[1]
    if header.leading_names:
        return sum(column < len(header.leading_names) - 1 for column in table.columns[:FIRST_CELLS]), width
    if header.names[table.columns[width // 2]]:
        # The samples have names such as s0, s1..., or their times; other columns have names of their own.
        stems = [re.sub(r"[-+]?[\d.,]+(e[-+]?\d+)?", "#", header.names[column]) for column in table.columns]
        alike = np.flatnonzero(np.array(stems) == stems[width // 2])
        if len(alike) > width / 2 and "#" in stems[width // 2]:
            return int(alike[0]), int(alike[-1]) + 1
    if (gaps := np.flatnonzero(np.diff(table.columns[:FIRST_CELLS]) > 1)).size and gaps[-1] < width / 2:
        return int(gaps[-1]) + 1, width  # No column of words stands among the samples.
    if min(values.shape) >= SHORTEST_TRACE:
        # Numbers and trigger times rise from row to row, as no sample does.
        rises = np.diff(values[:, : MOST_LABELS + 1], axis=0).min(axis=0) > 0
        if rises.any() and not rises[-1]:
            return int(np.flatnonzero(rises)[-1]) + 1 if len(values) >= 2 * SHORTEST_TRACE else int(
                rises.argmin()
            ), width
    return int(len(values) > 1 and time_axis.is_index(values[:, 0])), width


def _time_tags(table: Table, values: Floats, header: Header) -> Ints | None:
    """CAEN's CoMPASS gives each trigger in picoseconds, on a clock that all channels share."""
    if (
        "TIMETAG" not in header.leading_names
        or (column := header.leading_names.index("TIMETAG")) not in table.columns
    ):
        return None
    return start_times_ps(values[:, table.columns.index(column)] * 1e-12)
