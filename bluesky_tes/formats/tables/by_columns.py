"""Traces whose samples run down the columns of a table."""

import re
from dataclasses import replace

import numpy as np

from ...analysis.arrays import Floats, Ints
from .. import time_axis
from ..options import CHANNEL_NAME, ReadOptions, describe_channel
from ..records import CLOCK_SPAN, MOST_CHANNELS, SHORTEST_TRACE, Records, start_times_ps
from ..settings import SAMPLES
from .cutting import block_length, stated_length
from .header import Header
from .labels import channel_rows, trace_words
from .parsing import Table
from .roles import TIME_NAME, TRACE_NAME, Roles, find_roles, run_lengths
from .scale import scaled

LECROY_SEGMENT = re.compile(r"#\d+[,;\t ].*[,;\t ](\d[\d.]*(?:e[-+]?\d+)?)\s*", re.IGNORECASE)


def read_columns(
    table: Table, header: Header, options: ReadOptions, *, are_channels: bool = False
) -> Records:
    """Return the traces of a table. With `are_channels`, several columns are never taken for traces."""
    rows, channel = channel_rows(table, header, options)
    values = table.values if len(rows) == len(table.values) else table.values[rows]
    stated = None if options.sample_interval else header.settings.any_interval()
    roles = find_roles(
        table, values, header, options, options.sample_interval or (stated and stated.value) or None
    )
    explanation = {"channel": channel} if channel else {}
    if channel:
        options = replace(options, channel=None)
    if options.channel is not None or len(roles.signals) > 1:
        explanation |= _choose_signals(table, values, header, roles, options, are_channels)
    labels = [values[:, column] for column in roles.labels] + [
        words[rows] for words in trace_words(table, header)
    ]
    if labels and run_lengths(labels[0]).max() < SHORTEST_TRACE:  # The traces take turns, row by row.
        order = np.argsort(labels[0], kind="stable")
        values, labels = values[order], [label[order] for label in labels]
    axis = None if roles.time is None or len(values) < SHORTEST_TRACE else values[:, roles.time]
    samples, cut_by = _trace_length(table, rows, header, options, axis, labels, len(roles.signals))
    interval, source = (stated.value, stated.words) if stated else (None, "")
    starts = None
    if axis is not None and roles.time is not None and not len(axis) % samples:
        times = axis.reshape(-1, samples)[:, max(0, options.skip_samples or 0) :]
        is_time = TIME_NAME.fullmatch(header.names[table.columns[roles.time]]) and not stated
        if options.sample_interval:
            time_axis.warn_of_gaps(times)
        elif is_time or not time_axis.is_index(times[0]):
            interval, source = time_axis.interval(times, header.unit(roles.time, "s"), header.settings)
            starts = _start_times(times, interval) if len(roles.signals) == 1 else None
        explanation["times"] = _describe([roles.time], table, header)
    if stated and axis is None and np.allclose(np.diff(values[:99, roles.signals[0]]), stated.value, 1e-3, 0):
        raise ValueError("holds times but no samples")
    counts = values[:, roles.signals].T
    counts = counts if len(values) % samples else counts.reshape(-1, samples)
    explanation["signal"] = _describe(roles.signals, table, header)
    if unused := sorted(set(range(values.shape[1])) - {*roles.signals, roles.time}):
        explanation["not used"] = _describe(unused, table, header)
    explanation["layout"] = "samples down the columns" + (f", cut into traces by {cut_by}" if cut_by else "")
    explanation |= {"interval from": source} if source else {}
    trigger_times = _lecroy_trigger_times(table, len(counts))
    records = Records(
        counts,
        interval,
        start_times_ps=starts if trigger_times is None else trigger_times,
        clock_zero_ps=None,
        explanation=explanation,
        sole_channel=channel if channel and " (of" not in channel else None,
        is_self_described=axis is not None,
    )
    return scaled(records, header, roles.signals, options)


def _choose_signals(
    table: Table, values: Floats, header: Header, roles: Roles, options: ReadOptions, are_channels: bool
) -> dict[str, str]:
    """Keep all signals if each is a trace, or one if they are channels."""
    names = [header.names[table.columns[column]] for column in roles.signals]
    stems = {re.sub(r"[\d_ ]", "", name) for name in names}
    are_channels = are_channels or all(map(CHANNEL_NAME.fullmatch, names))
    if options.channel is None:
        # Channels share a trigger, so series that each start at their own time are traces.
        has_own_times = len({values[0, column] for column in roles.other_axes}) > 1 and len(stems) == 1
        are_traces = len(names) > MOST_CHANNELS or has_own_times or all(map(TRACE_NAME.fullmatch, names))
        if options.layout or options.columns is not None or (are_traces and not are_channels):
            return {}
        if len(stems) == 1 and not are_channels:
            raise ValueError(
                f"has {len(names)} columns of signal: give `layout='columns'` if each is a trace, "
                "or choose one with `channel`"
            )
    names = [name or str(number) for number, name in enumerate(names, 1)]
    chosen = options.choose_channel(names)
    signal = roles.signals[chosen]
    roles.signals = [signal]
    if options.time_column is None and roles.time is not None and chosen and signal - 1 in roles.other_axes:
        roles.time = signal - 1  # Each channel has its own times.
    return {"channel": describe_channel(names, chosen)}


def _trace_length(
    table: Table,
    rows: Ints,
    header: Header,
    options: ReadOptions,
    axis: Floats | None,
    labels: list[Floats],
    signals: int,
) -> tuple[int, str]:
    """Return the rows of one trace, and what says so. All the evidence must agree."""
    if options.samples:
        return options.samples + abs(options.skip_samples or 0), "the option"
    total = len(rows)
    found = {}
    for label in labels:
        lengths = run_lengths(label)
        if np.ptp(lengths):
            raise ValueError(
                f"numbers its traces, and they have {lengths.min():,} to {lengths.max():,} samples: "
                "all traces must have one length"
            )
        found["their numbers"] = min(int(lengths[0]), found.get("their numbers", total))
    if axis is not None:
        found["the times"] = time_axis.trace_length(axis)
    found = {source: length for source, length in found.items() if length < total}
    if not found and table.gaps:
        block = np.searchsorted(list(table.gaps), rows, "right")
        titles = " ".join(line for gap in list(table.gaps.values())[:3] for line in gap)
        lengths = run_lengths(block)
        is_stated = header.settings.count(SAMPLES) == lengths[0]
        if length := block_length(lengths, titles, axis is not None and not is_stated):
            found["the lines between them"] = length
    if len(set(found.values())) > 1:
        lengths_found = " and ".join(f"{length:,} by {source}" for source, length in found.items())
        raise ValueError(f"its traces have {lengths_found} samples: give `samples`")
    source, length = next(iter(found.items()), ("", total))
    skipped = abs(options.skip_samples or 0)
    shape = signals * total // length, length - skipped
    stated = stated_length(shape, header.settings, table.empty_rows, axis is not None) + skipped
    return (length, source) if stated == length else (stated, "the header")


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


def _describe(columns: list[int], table: Table, header: Header) -> str:
    numbers = [table.columns[column] for column in columns]
    listed = [
        f"{number + 1} ({header.names[number]})" if header.names[number] else f"{number + 1}"
        for number in numbers
    ]
    if len(listed) > 4:
        return f"{len(listed):,} columns: {listed[0]}, {listed[1]} ... {listed[-1]}"
    return f"column{'s' * (len(listed) > 1)} {', '.join(listed)}"
