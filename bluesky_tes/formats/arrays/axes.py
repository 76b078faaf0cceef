"""Which axis of an array counts traces, which samples, and which channels."""

from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from .. import time_axis
from ..options import ReadOptions, describe_channel
from ..plausibility import PROBED_SIDE, smoother_along
from ..records import BATCH_SAMPLES, MOST_CHANNELS, SHORTEST_TRACE, LazyRows, Records, Rows
from ..settings import Settings
from .stored import Array

LARGEST_TIMED_ARRAY = 1 << 28  # Samples. An array with times in it is read whole.


def array_records(array: Array, options: ReadOptions, *, is_reversed: bool = False) -> Records:
    """Return the traces in an array, which are its rows unless the options say otherwise.

    `is_reversed` says that the file stores the axes in the opposite order, as Fortran does.
    """
    shape = tuple(array.shape[::-1] if is_reversed else array.shape)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"holds values of type {array.dtype}, but traces are real numbers")
    if not shape or min(shape) <= 0:
        raise ValueError("holds no samples")
    axes = [axis for axis, size in enumerate(array.shape) if size > 1] or [0]
    axes = axes[::-1] if is_reversed else axes
    key: list[int | slice] = [0] * len(shape)
    explanation = {}
    if len(axes) > 2:
        axis = _channel_axis(array, axes, shape, options)
        names = [str(number + 1) for number in range(array.shape[axis])]
        key[axis] = chosen = options.choose_channel(names)
        explanation["channel"] = describe_channel(names, chosen)
        axes.remove(axis)
    elif options.channel is not None:
        return _channel_of_table(
            array_records(array, replace(options, channel=None), is_reversed=is_reversed), options
        )
    if len(axes) == 1:
        counts = _cut(array, key, axes[0], options)
    else:
        counts = _table(array, key, *(axes[::-1] if options.layout == "columns" else axes))
        explanation["layout"] = f"one trace a {'column' if options.layout == 'columns' else 'row'}"
    return Records(counts, explanation=explanation, is_self_described=False)


def lies_in_columns(counts: Rows) -> bool | None:
    """Tell whether each column of an array is a trace; None if its numbers do not show it."""
    rows, columns = counts.shape
    probed = min(rows, PROBED_SIDE if columns < 2048 else 32, BATCH_SAMPLES // columns)
    verdict = smoother_along(counts[:probed]) if min(probed, columns) >= SHORTEST_TRACE else None
    return verdict and verdict == "columns"


def check_rows_are_traces(counts: Rows) -> None:
    """Refuse an array that seems to hold one trace a column, as those from MATLAB often do."""
    if lies_in_columns(counts):
        raise ValueError(
            f"has {counts.shape[0]:,} rows of {counts.shape[1]:,} numbers that change more smoothly down the "
            "columns: give `layout='columns'` if each column is a trace, or else `layout='rows'`"
        )


def without_times(records: Records, options: ReadOptions, settings: Settings) -> Records:
    """Take an array's row or column of times for what it is, and not for a trace."""
    rows, columns = records.shape
    if min(rows, columns) < 2 or rows * columns > LARGEST_TIMED_ARRAY:
        return records
    table = records.counts[:].T if columns < SHORTEST_TRACE else records.counts
    time = table[:1][0].astype(float)
    if not time_axis.is_axis(time) or (table.dtype.kind != "f" and not time_axis.is_index(time)):
        return records
    signals = table[1:]
    signals = signals[[not time_axis.is_axis(signal.astype(float)) for signal in signals]]
    if not len(signals):
        return records
    if 1 < len(signals) <= MOST_CHANNELS and not options.layout and options.channel is None:
        layout = "rows" if table is records.counts else "columns"
        raise ValueError(
            f"holds times and {len(signals)} signals: give `layout='{layout}'` "
            "if each is a trace, or choose one with `channel`"
        )
    samples = time_axis.trace_length(time)
    interval, source = options.sample_interval, ""
    if interval is None:
        interval, source = time_axis.interval(time.reshape(-1, samples), None, settings)
    explanation = {**records.explanation, "times": f"the first of its {table.shape[0]} series"}
    explanation |= {"interval from": source} if source else {}
    return replace(
        records, counts=signals.reshape(-1, samples), sample_interval=interval, explanation=explanation
    )


def _channel_axis(array: Array, axes: list[int], shape: tuple[int, ...], options: ReadOptions) -> int:
    short = [axis for axis in axes if array.shape[axis] <= MOST_CHANNELS]
    if len(axes) > 3 or len(short) != 1:
        raise ValueError(
            f"holds an array of shape {shape}, but traces have one dimension or two, and at most "
            f"one more of up to {MOST_CHANNELS} channels"
        )
    if options.channel is None:
        raise ValueError(
            f"holds an array of shape {shape}: if it has {array.shape[short[0]]} channels, "
            "choose one with `channel`"
        )
    return short[0]


def _channel_of_table(records: Records, options: ReadOptions) -> Records:
    """Take one of the few rows, or columns, of an array as the only trace."""
    if not 1 < min(records.shape) <= MOST_CHANNELS + 1:
        raise ValueError("has no channels to choose from: leave out `channel`")
    table = records.counts[:]
    table = table.T if len(table) > table.shape[1] else table
    first = int(time_axis.is_axis(table[0].astype(float)))
    names = [str(number + 1) for number in range(len(table) - first)]
    chosen = options.choose_channel(names)
    counts = table[[*range(first), first + chosen]]
    return replace(records, counts=counts, explanation={"channel": describe_channel(names, chosen)})


def _table(array: Array, key: list[int | slice], trace_axis: int, sample_axis: int) -> Rows:
    def load(first: int, stop: int) -> NDArray[Any]:
        indices = [*key]
        indices[trace_axis], indices[sample_axis] = slice(first, stop), slice(None)
        part = array[tuple(indices)]
        return part.T if trace_axis > sample_axis else part

    return LazyRows((array.shape[trace_axis], array.shape[sample_axis]), array.dtype, load)


def _cut(array: Array, key: list[int | slice], axis: int, options: ReadOptions) -> Rows:
    """Return one long series as one trace, or as the traces that `samples` cuts it into."""
    size = array.shape[axis]
    length = options.samples + abs(options.skip_samples or 0) if options.samples else size
    length = size if size % length else length  # The remainder is reported for all formats alike.

    def load(first: int, stop: int) -> NDArray[Any]:
        indices = [*key]
        indices[axis] = slice(first * length, stop * length)
        return array[tuple(indices)].reshape(stop - first, length)

    return LazyRows((size // length, length), array.dtype, load)
