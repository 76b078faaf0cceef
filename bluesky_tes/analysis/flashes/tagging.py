"""From traces to a table of flashes, and from that to tags."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..calibration import Calibration
from ..numba_start import start_numba
from ..tags import Flag, FlashTable, LiveWindows, Tags
from ..traces import Traces
from .clipping import clipped_flashes
from .confidence import count_photons
from .isolated import Measured, measure_sparse
from .kernels import repeat
from .schedule import Schedule, find_schedule
from .trains import measure_train, overlaps

TRACE_FLAGS = Flag.CLIPPED | Flag.POOR_FIT | Flag.GLITCH | Flag.STRAY | Flag.TOO_BRIGHT


def analyze(traces: Traces, calibration: Calibration) -> Tags:
    """Count the photons of every flash in the traces."""
    start_numba()
    model, polarity = calibration.flashes, calibration.polarity
    assert model is not None
    if traces.counts.size:
        schedule = find_schedule(traces, model, polarity)
    else:
        schedule = Schedule(np.empty(0, np.int64), np.empty(0), np.empty(0), np.inf)
    measure = measure_train if overlaps(model, schedule.gap) else measure_sparse
    measured = measure(traces, model, polarity, schedule)
    flags = measured.flags
    flags[clipped_flashes(traces, model, polarity, schedule)] |= Flag.CLIPPED.value
    number, confidence = count_photons(model, measured.size, measured.variance, measured.outliers, flags)
    uncounted = flags & Flag.EDGE.value > 0
    number[uncounted], confidence[uncounted] = 0, 0
    flags[uncounted] &= np.uint8(Flag.EDGE | Flag.GLITCH)
    time = schedule.nominal * traces.sample_interval
    table = FlashTable(schedule.trace, time, number, confidence, flags, measured.size)
    return _tags(traces, calibration, table, measured, schedule)


def _tags(
    traces: Traces, calibration: Calibration, table: FlashTable, measured: Measured, schedule: Schedule
) -> Tags:
    """Give each photon of a flash a tag at the flash's measured time."""
    number, interval = table.photon_number, traces.sample_interval
    counted = table.flags & Flag.EDGE.value == 0
    time = ((schedule.sample + measured.delay) * interval).clip(0, np.nextafter(traces.duration, 0))
    flags = table.flags | (number > 1) * np.uint8(Flag.UNRESOLVED)
    photons = {
        "trace": table.trace,
        "time": time,
        "time_error": measured.delay_error * interval,
        "amplitude": measured.gain * measured.size / np.maximum(number, 1),
        "photon_number": number,
        "flags": flags,
    }
    total = int(number.sum())
    flashes = np.bincount(table.trace, counted, len(traces))

    def mean_by_trace(values: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.bincount(table.trace, np.where(counted, values, 0), len(traces)) / flashes

    return Tags(
        **{name: repeat(column, number, total) for name, column in photons.items()},
        baseline=calibration.polarity * mean_by_trace(measured.baseline),
        noise_ratio=np.sqrt(mean_by_trace(measured.misfit)),
        trace_flags=_trace_flags(table, len(traces)),
        live=_live_windows(
            table.trace[counted], table.time[counted], schedule.gap * interval, traces.duration
        ),
        trace_duration=traces.duration,
        method="flashes",
        calibration=calibration,
        start_times_ps=traces.start_times_ps,
        flashes=table,
    )


def _trace_flags(table: FlashTable, traces: int) -> NDArray[np.uint8]:
    flags = np.zeros(traces, np.uint8)
    rows = np.flatnonzero(table.flags & TRACE_FLAGS.value)
    np.bitwise_or.at(flags, table.trace[rows], table.flags[rows] & TRACE_FLAGS.value)
    return flags


def _live_windows(trace: Ints, time: Floats, gap: float, duration: float) -> LiveWindows:
    """Return one window for each trace, from half a gap before its first counted flash to after its last."""
    first = np.flatnonzero(np.diff(trace, prepend=-1))
    last = np.append(first[1:], trace.size)[: first.size] - 1
    return LiveWindows(
        trace[first], np.maximum(time[first] - gap / 2, 0), np.minimum(time[last] + gap / 2, duration)
    )
