"""Find the flashes in which the digitizer saturated."""

import numpy as np

from ..arrays import Ints
from ..traces import Traces
from .kernels import highest_samples
from .model import FlashCalibration
from .schedule import Schedule

LEAST_REPEATS = 4  # Samples at the highest value, below which it may be an ordinary maximum.
PILE_UP = 3  # At a limit, samples pile up: there are over this many times as many as at the next value.


def clipped_flashes(traces: Traces, model: FlashCalibration, polarity: int, schedule: Schedule) -> Ints:
    """Return the flashes with a sample at the digitizer's limit, which the traces may have to show."""
    counts = traces.counts
    none = np.empty(0, np.int64)
    if not schedule.trace.size:
        return none
    extreme = np.fmax if polarity > 0 else np.fmin
    highest = highest_samples(np.ascontiguousarray(counts), polarity)
    limit = extreme.reduce(highest) if traces.clip_levels is None else traces.clip_levels[polarity > 0]
    reaches = np.greater_equal if polarity > 0 else np.less_equal
    suspects = np.flatnonzero(reaches(highest, limit))
    row, sample = np.nonzero(reaches(counts[suspects], limit))
    trace = suspects[row]
    if traces.clip_levels is None:
        if trace.size < LEAST_REPEATS:
            return none
        rows = counts[suspects[:100]]
        others = rows[(rows != limit) & (rows == rows)]
        if not others.size or np.sum(rows == limit) <= PILE_UP * np.sum(others == extreme.reduce(others)):
            return none
    response = model.response
    rise, window = response.rise * response.step, (response.points - response.onset) * response.step
    # Complex numbers sort by trace, then by sample.
    flash = np.searchsorted(schedule.trace + 1j * (schedule.sample - rise), trace + 1j * sample, "right") - 1
    is_within = (flash >= 0) & (schedule.trace[flash] == trace) & (sample < schedule.sample[flash] + window)
    return np.unique(flash[is_within])
