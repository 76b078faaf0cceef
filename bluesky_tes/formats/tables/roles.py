"""What each column of a table is, where the samples run down the columns."""

import re
from dataclasses import dataclass, field

import numpy as np

from ...analysis.arrays import Floats, Ints
from .. import time_axis
from ..options import CHANNEL_NAME, ReadOptions, find_columns
from ..records import MOST_CHANNELS, SHORTEST_TRACE
from .header import Header
from .parsing import Table

TIME_NAME = re.compile(r"(t|time|zeit|temps|seconds?|x_value)([\W_].*)?", re.IGNORECASE)
NUMBERED = r"[\W_]*(id|no\.?|nr\.?|num|number|index|idx)?"
TRACE_WORDS = r"(trace|record|segment|seg|frame|shot|event|evt|waveform|wfm|pulse|sweep|acq|acquisition)"
TRACE_NAME = re.compile(rf"{TRACE_WORDS}[\W_]*\d+.*", re.IGNORECASE)
TRACE_NUMBER_NAME = re.compile(rf"{TRACE_WORDS}{NUMBERED}|id", re.IGNORECASE)
CHANNEL_NUMBER_NAME = re.compile(rf"(ch|chan|channel|detector){NUMBERED}", re.IGNORECASE)
BOOKKEEPING_NAME = re.compile(
    r".*(stamp|time[ _]?tag|epoch|unix|trig\w*[ _]?time).*|flags?|board.*|date", re.I
)


@dataclass
class Roles:
    """Positions in a table's `values`. `time` holds times or sample numbers; `labels` tell traces apart."""

    signals: list[int]
    time: int | None = None
    labels: list[int] = field(default_factory=list)
    other_axes: list[int] = field(default_factory=list)


def find_roles(
    table: Table, values: Floats, header: Header, options: ReadOptions, stated: float | None
) -> Roles:
    """Sort the columns by the options, else by name and content. `stated` is a known sample interval."""
    names = [header.names[column] for column in table.columns]
    given = None if options.columns is None else positions(options.columns, table, header)
    others = sorted(set(range(len(names))) - set(given or ()))
    roles = Roles([])
    if len(names) > 1:
        others = _sort_out(others, values, names, header, roles, stated, options.channel is not None)
    if options.time_column is not None:
        roles.other_axes += [] if roles.time is None else [roles.time]
        roles.time = (
            None if options.time_column in (0, "0") else positions(options.time_column, table, header)[0]
        )
        roles.labels = [column for column in roles.labels if column != roles.time]
    roles.signals = [column for column in given or others if column != roles.time]
    if not roles.signals:
        raise ValueError("has no column that looks like a signal: name it with `columns`")
    return roles


def positions(wanted: object, table: Table, header: Header) -> list[int]:
    """Return the positions in a table's `values` of the columns that an option names."""
    position_of = {column: position for position, column in enumerate(table.columns)}
    names = header.leading_names or header.names
    found = find_columns(wanted, names, table.columns[-1] + 1)  # type: ignore[arg-type]
    if wrong := [column + 1 for column in found if column not in position_of]:
        raise ValueError(f"its column {wrong[0]} holds no numbers")
    return [position_of[column] for column in found]


def run_lengths(labels: Floats | Ints) -> Ints:
    """Return the length of each stretch of equal values."""
    return np.diff([0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1), len(labels)])


def _sort_out(
    columns: list[int],
    values: Floats,
    names: list[str],
    header: Header,
    roles: Roles,
    stated: float | None,
    has_choice: bool,
) -> list[int]:
    """Note the axes and labels among the columns in `roles`, and return the others.

    A column of one number is a setting, or a dead channel that the user may still choose (`has_choice`).
    """
    axes, signals, constant = [], [], []
    for column in columns:
        series, name = values[:, column], names[column]
        is_named_signal = CHANNEL_NAME.fullmatch(name) or TRACE_NAME.fullmatch(name)
        if is_named_signal or (name and len(names) <= 2 * MOST_CHANNELS and header.own_unit(column, "V")):
            signals.append(column)
        elif _is_trace_label(series, name, column == 0, stated):
            roles.labels.append(column)
        elif TIME_NAME.fullmatch(name) or time_axis.is_axis(series):
            axes.append(column)
        elif BOOKKEEPING_NAME.fullmatch(name) or CHANNEL_NUMBER_NAME.fullmatch(name):
            continue
        elif (series == series[0]).all():
            constant.append(column)
        else:
            signals.append(column)
    if not signals and len(columns) == len(names):
        signals = constant[-1:] or axes[1:][-1:]
    elif has_choice:
        signals = sorted(signals + constant)
    elif unnamed := [column for column in constant if not names[column]]:
        if signals and unnamed[0] < signals[0]:
            raise ValueError(
                f"its column {unnamed[0] + 1} holds one number in all rows: "
                "name the columns of signal with `columns`"
            )
        signals = sorted(signals + unnamed)
    axes = [column for column in axes if column not in signals]
    if axes:
        # Prefer any axis to a wall clock, a named time to others, and a time to a row number.
        roles.time = min(
            axes,
            key=lambda column: (
                bool(BOOKKEEPING_NAME.fullmatch(names[column])),
                not TIME_NAME.fullmatch(names[column]),
                _counts_rows(values[:, column]),
            ),
        )
        roles.other_axes = [column for column in axes if column != roles.time]
    return signals


def _counts_rows(series: Floats) -> bool:
    return time_axis.is_index(series[:SHORTEST_TRACE])


def _is_trace_label(series: Floats, name: str, is_first: bool, stated: float | None) -> bool:
    """Tell whether a column has one value for each trace, as an event number or a time stamp has."""
    changes = np.count_nonzero(series[1:] != series[:-1])
    if TRACE_NUMBER_NAME.fullmatch(name) and (series == np.rint(series)).all():
        # The numbers stay for a while, or take turns. A signal in counts does neither.
        _, sizes = np.unique(series, return_counts=True)
        if changes < len(series) / 4 or (sizes.min() >= SHORTEST_TRACE and not np.ptp(sizes)):
            return True
    # A single step may be a logic signal.
    fewest = 1 if BOOKKEEPING_NAME.fullmatch(name) or (is_first and not name) else 2
    if not fewest <= changes < len(series) / SHORTEST_TRACE:
        return False
    lengths = run_lengths(series)
    levels = series[np.cumsum(lengths) - 1]
    if len(np.unique(levels)) < len(levels):
        return False
    if np.ptp(lengths):
        return not TIME_NAME.fullmatch(name) and bool((np.diff(levels) == 1).all())
    # Times that are cut to a few digits also stay equal for a while, but they keep pace with the samples.
    return not (stated and np.allclose(np.diff(levels), lengths[0] * stated, rtol=0.01, atol=0))
