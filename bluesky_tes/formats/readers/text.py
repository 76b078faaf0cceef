"""Traces in text: which way they lie in the table, and which columns they are."""

import re
from pathlib import Path

import numpy as np

from ...analysis.arrays import Floats, Ints
from ..options import ReadOptions
from ..records import SHORTEST_TRACE, Records
from . import time_axis
from .layout import MOST_CHANNELS, smoother_along
from .text_header import Header
from .text_table import read_table

CHANNEL_STEMS = ("c", "ch", "chan", "channel")
TIME_NAME = re.compile(r"(t|time|zeit|temps|seconds?)([\W_].*)?", re.IGNORECASE)
TRACE_NAME = re.compile(r"(trace|record|segment|seg|frame|shot|event|waveform|wfm)[\W_]*\d+.*", re.IGNORECASE)


def read_text(path: Path, options: ReadOptions) -> Records:
    """Read a text or CSV file."""
    table = read_table(path, options.decimal)
    header = Header(table)
    if header.claimed_rows > len(table.values):
        claim = f"{header.claimed_rows:,.0f} rows, and {len(table.values):,} follow"
        raise ValueError(f"is truncated: its header claims {claim}")
    values = table.values
    if min(values.shape) > 2 and time_axis.is_index(values[0]) and not table.header:
        values = values[1:]  # The columns' numbers, as pandas writes them.
    if _lies_in_rows(values, options):
        return _from_rows(values, header, options)
    return _from_columns(values, header, options)


def _lies_in_rows(values: Floats, options: ReadOptions) -> bool:
    rows, columns = values.shape
    if options.layout and min(rows, columns) > 1:
        return options.layout == "rows"
    if min(rows, columns) < SHORTEST_TRACE:
        return rows < columns
    smoother = smoother_along(values)
    if time_axis.is_axis(values[:, 0]) and not time_axis.is_index(values[:, 0]):
        if not (columns > rows and smoother == "rows"):  # Else it may hold each trace's trigger time.
            return False
    elif time_axis.is_axis(values[0, 1:]):
        return True
    elif rows != columns and smoother == ("rows" if columns > rows else "columns"):
        return columns > rows
    raise ValueError(f"has {rows:,} rows of {columns:,} numbers: give --layout rows or --layout columns")


def _from_rows(values: Floats, header: Header, options: ReadOptions) -> Records:
    if options.channel is not None:
        raise ValueError("has one trace a row, and so no channels: leave out --channel")
    if _starts_with_labels(values):
        values = values[:, 1:]
    interval = header.sample_interval
    if len(values) > 1 and time_axis.is_axis(values[0]):
        if not (options.sample_interval or time_axis.is_index(values[0])):
            interval = time_axis.interval(values[0], header.unit(0, "s"), interval)
        values = values[1:]
    return Records(values, interval, header.unit(-1, "V"))


def _starts_with_labels(values: Floats) -> bool:
    """Tell whether each row begins with its number or trigger time, which rise as no sample does."""
    if min(values.shape) >= SHORTEST_TRACE:
        first_rises, second_rises = ((np.diff(column) > 0).all() for column in values.T[:2])
        if first_rises and not second_rises:
            return True
    return len(values) > 1 and time_axis.is_index(values[:, 0])


def _from_columns(values: Floats, header: Header, options: ReadOptions) -> Records:
    names = header.names or [""] * values.shape[1]
    if names[0] == "x-axis":  # Keysight scopes call their channels just 1, 2...
        names = ["time", *(f"CH{name}" if name.isdecimal() else name for name in names[1:])]
    axes = _axis_columns(values, names)
    samples, interval = len(values), header.sample_interval
    if axes and samples >= SHORTEST_TRACE:
        axis, name = values[:, axes[-1]], names[axes[-1]]
        samples = time_axis.trace_length(axis)
        counts_samples = time_axis.is_index(axis[:samples]) and (interval or not TIME_NAME.fullmatch(name))
        if not (options.sample_interval or counts_samples):
            interval = time_axis.interval(axis, header.unit(axes[-1], "s"), interval)
    signals = _signal_columns(values, axes, samples)
    signals = signals[_choose_signals([names[column] for column in signals], options)]
    units = {header.unit(column, "V") for column in signals[:MOST_CHANNELS]}
    if len(units) > 1:
        raise ValueError("has columns in different units: choose one with --channel")
    return Records(values[:, signals].T.reshape(-1, samples), interval, units.pop())


def _axis_columns(values: Floats, names: list[str]) -> list[int]:
    """Return the columns that are not signal: row numbers, and last the time, wherever it stands."""
    if len(names) == 1:
        return []
    named = [column for column, name in enumerate(names) if TIME_NAME.fullmatch(name)]
    suspects = sorted({0, 1, len(names) - 1} - set(named))
    found = [column for column in suspects if time_axis.is_axis(values[:, column])]
    axes = sorted(found, key=lambda column: not time_axis.is_index(values[:, column])) + named[::-1]
    return axes if len(axes) < len(names) else [0]


def _signal_columns(values: Floats, axes: list[int], samples: int) -> Ints:
    """Leave out the axes, copies of them, and a column that numbers the traces."""
    others = np.delete(np.arange(values.shape[1]), axes)
    if not axes or len(others) == 1:
        return others
    is_signal = (values != values[:, axes[-1:]]).any(axis=0)
    if samples < len(values):
        is_signal &= np.ptp(values.reshape(-1, samples, values.shape[1]), axis=1).any(axis=0)
    return others[is_signal[others]] if is_signal[others].any() else others


def _choose_signals(names: list[str], options: ReadOptions) -> Ints:
    """Return all columns if each is a trace, or one if they are channels."""
    if options.channel is None and len(names) > 1:
        if options.layout or len(names) > MOST_CHANNELS or all(map(TRACE_NAME.fullmatch, names)):
            return np.arange(len(names))
        stems = [name.rstrip("0123456789_ ") for name in names]
        if len(set(stems)) == 1 and stems[0].lower() not in CHANNEL_STEMS:
            raise ValueError(
                f"has {len(names)} columns of signal: give --layout columns if each is a trace, "
                "or choose one with --channel"
            )
    return np.array([options.choose_channel([name or str(n) for n, name in enumerate(names, 1)])])
