"""Traces whose samples run down the columns of a table."""

import re
from dataclasses import replace

import numpy as np

from ...analysis.arrays import Floats, Ints
from .. import time_axis
from ..options import CHANNEL_NAME, ReadOptions, bare_channel, describe_channel
from ..records import CLOCK_SPAN, MOST_CHANNELS, SHORTEST_TRACE, Records, start_times_ps
from .cutting import trace_length
from .header import Header
from .labels import ChannelRows, channel_rows, trace_words
from .parsing import Table
from .roles import TIME_NAME, TRACE_NAME, Roles, find_roles, run_lengths
from .scale import scaled

LECROY_SEGMENT = re.compile(r"#\d+[,;\t ].*[,;\t ](\d[\d.]*(?:e[-+]?\d+)?)\s*", re.IGNORECASE)


def read_columns(
    table: Table, header: Header, options: ReadOptions, *, are_channels: bool = False
) -> Records:
    """Return the traces of a table. With `are_channels`, several columns are never taken for traces."""
    channel = channel_rows(table, header, options)
    options = replace(options, channel=None) if channel.names else options
    stated = None if options.sample_interval else header.settings.any_interval()
    known_interval = stated.value if stated else options.sample_interval
    roles = find_roles(table, channel.values, header, options, known_interval)
    explanation = channel.explanation | _choose_signals(table, header, roles, options, are_channels)
    values, labels = _grouped_by_trace(table, header, channel, roles)
    axis = None if roles.time is None or len(values) < SHORTEST_TRACE else values[:, roles.time]
    if stated and axis is None and np.allclose(np.diff(values[:99, roles.signals[0]]), stated.value, 1e-3, 0):
        raise ValueError("holds times but no samples")
    samples, cut_by = trace_length(table, channel.rows, header, options, axis, labels, len(roles.signals))
    counts = values[:, roles.signals].T
    # A length that does not fit is reported later, for all formats alike.
    counts = counts if len(values) % samples else counts.reshape(-1, samples)
    interval, source = (stated.value, stated.words) if stated else (None, "")
    starts = _lecroy_trigger_times(table, len(counts))
    if axis is not None and roles.time is not None:
        times = axis.reshape(-1, counts.shape[1])[:, max(0, options.skip_samples or 0) :]
        is_time = TIME_NAME.fullmatch(header.names[table.columns[roles.time]]) and not stated
        if options.sample_interval:
            time_axis.warn_of_gaps(times)
        elif (is_time or not time_axis.is_index(times[0])) and not len(values) % samples:
            interval, source = time_axis.interval(times, header.unit(roles.time, "s"), header.settings)
            starts = _start_times(times, interval) if starts is None and len(roles.signals) == 1 else starts
    explanation |= _explain_roles(table, header, roles)
    explanation["layout"] = "samples down the columns" + (f", cut into traces by {cut_by}" if cut_by else "")
    records = Records(
        counts,
        interval,
        start_times_ps=starts,
        clock_zero_ps=None,
        explanation=explanation | ({"interval from": source} if source else {}),
        sole_channel=channel.sole_channel,
        # Times that were found to be even show that each row is a sample.
        is_self_described=axis is not None and not options.sample_interval,
    )
    return scaled(records, header, roles.signals, options)


def _choose_signals(
    table: Table, header: Header, roles: Roles, options: ReadOptions, are_channels: bool
) -> dict[str, str]:
    """Keep all signals in `roles` if each is a trace, or those of one channel; say which channel."""
    names = [header.names[table.columns[column]] for column in roles.signals]
    if options.channel is None:
        if len(names) == 1 or options.layout or options.columns is not None:
            return {}
        if not are_channels and _are_traces(names, {table.values[0, column] for column in roles.other_axes}):
            return {}
    names = [name or str(number) for number, name in enumerate(names, 1)]
    chosen = options.choose_channel(names)
    signal = roles.signals[chosen]
    if options.time_column is None and roles.time is not None and chosen and signal - 1 in roles.other_axes:
        roles.time = signal - 1  # Each channel has its own times.
    roles.signals = [roles.signals[index] for index in _same_channel(names, chosen)]
    return {"channel": describe_channel(names, chosen)}


def _same_channel(names: list[str], chosen: int) -> list[int]:
    """Columns such as "ch1_0" and "ch1_1", or several called "CH1", are the traces of one channel."""
    if not CHANNEL_NAME.fullmatch(names[chosen]):
        return [chosen]
    forms = [(bare_channel(name), re.sub(r"\d", "", name)) for name in names]
    return [index for index, form in enumerate(forms) if form == forms[chosen]]


def _are_traces(names: list[str], first_times: set[float]) -> bool:
    """Tell whether columns of these names are traces or channels, or raise if that is in doubt."""
    stems = {re.sub(r"[\d_ ]", "", name).lower() for name in names}
    if all(map(CHANNEL_NAME.fullmatch, names)) and (stems != {"c"} or len(names) <= MOST_CHANNELS):
        if len(set(map(bare_channel, names))) <= MOST_CHANNELS:
            return False
    # Channels share a trigger, so series that each start at their own time are traces.
    elif (
        len(names) > MOST_CHANNELS
        or all(map(TRACE_NAME.fullmatch, names))
        or len(first_times) > 1 == len(stems)
    ):
        return True
    elif len(stems) > 1:
        return False
    raise ValueError(
        f"has {len(names)} columns of signal: give `layout='columns'` if each is a trace, "
        "or choose one with `channel`"
    )


def _grouped_by_trace(
    table: Table, header: Header, channel: ChannelRows, roles: Roles
) -> tuple[Floats, list[Floats]]:
    """Return the values and the labels of their traces, sorted by trace if the traces take turns."""
    labels = [channel.values[:, column] for column in roles.labels]
    labels += [words[channel.rows] for words in trace_words(table, header)]
    if not labels or run_lengths(labels[0]).max() >= SHORTEST_TRACE:
        return channel.values, labels
    order = np.argsort(labels[0], kind="stable")
    return channel.values[order], [label[order] for label in labels]


def _start_times(times: Floats, interval: float | None) -> Ints | None:
    """Times that leap from trace to trace are those of a clock, unless they just run on."""
    if not interval or len(times) < 2 or (np.diff(times) <= 0).any():
        return None
    seconds_per_unit = interval * (times.shape[1] - 1) / np.ptp(times[0])
    starts = times[:, 0] * 10 ** np.rint(np.log10(seconds_per_unit))
    has_leaps = (np.diff(starts) > (times.shape[1] + 1) * interval).all()
    return (
        start_times_ps(starts - (starts[0] if abs(starts[0]) > CLOCK_SPAN / 2 else 0)) if has_leaps else None
    )


def _lecroy_trigger_times(table: Table, traces: int) -> Ints | None:
    seconds = [float(match[1]) for line in table.header if (match := LECROY_SEGMENT.fullmatch(line))]
    return (
        start_times_ps(np.array(seconds)) if len(seconds) == traces and table.dialect.decimal == "." else None
    )


def _explain_roles(table: Table, header: Header, roles: Roles) -> dict[str, str]:
    times = [] if roles.time is None else [roles.time]
    unused = sorted(set(range(len(table.columns))) - {*roles.signals, *times})
    topics = {"times": times, "signal": roles.signals, "not used": unused}
    return {topic: _describe(columns, table, header) for topic, columns in topics.items() if columns}


def _describe(columns: list[int], table: Table, header: Header) -> str:
    numbers = [table.columns[column] for column in columns]
    listed = [
        f"{number + 1} ({header.names[number]})" if header.names[number] else f"{number + 1}"
        for number in numbers
    ]
    if len(listed) > 4:
        return f"{len(listed):,} columns: {listed[0]}, {listed[1]} ... {listed[-1]}"
    return f"column{'s' * (len(listed) > 1)} {', '.join(listed)}"
