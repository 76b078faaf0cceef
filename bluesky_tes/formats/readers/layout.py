"""Which way the traces lie in a table."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..options import ReadOptions
from ..records import BATCH_SAMPLES, SHORTEST_TRACE, Records
from . import time_axis

MOST_CHANNELS = 8
PROBED_ROWS = 32
LARGEST_TIMED_ARRAY = 1 << 28  # Samples; an array with times in it is read whole.


def smoother_along(table: NDArray[Any]) -> Literal["rows", "columns"] | None:
    """Tell the likely layout, if any: neighbouring samples differ less than neighbouring traces."""
    corner = table[1:500, 1:500].astype(float)  # The first row or column may hold times.
    with np.errstate(invalid="ignore"):
        across, down = (np.abs(np.diff(corner, axis=axis)).mean() for axis in (1, 0))
    return "rows" if down > 1.5 * across else "columns" if across > 1.5 * down else None


def check_rows_are_traces(records: Records) -> None:
    """Refuse an array that seems to hold one trace a column, as those from MATLAB do."""
    rows, columns = records.shape
    probed = min(rows, PROBED_ROWS, BATCH_SAMPLES // max(columns, 1))
    if min(probed, columns) >= SHORTEST_TRACE and smoother_along(records.counts[:probed]) == "columns":
        raise ValueError(
            f"has {rows:,} rows of {columns:,} numbers that change more smoothly down the columns: "
            "give --layout columns if each column is a trace, or else --layout rows"
        )


def without_times(records: Records, options: ReadOptions) -> Records:
    """Take an array's row or column of times for what it is, and not for a trace."""
    rows, columns = records.shape
    if records.counts.dtype.kind != "f" or min(rows, columns) < 2 or rows * columns > LARGEST_TIMED_ARRAY:
        return records
    table = records.counts[:].T if columns < SHORTEST_TRACE else records.counts
    time = table[:1][0].astype(float)
    if not time_axis.is_axis(time):
        return records
    if 1 < (signals := table.shape[0] - 1) <= MOST_CHANNELS and not options.layout:
        raise ValueError(f"holds times and {signals} signals: if each is a trace, give --layout")
    interval = options.sample_interval or time_axis.interval(time, None, records.sample_interval)
    return replace(records, counts=table[1:], sample_interval=interval)
