"""Decide when the flashes in a batch of traces come, from the calibration and from the traces."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import CalibrationError
from ..traces import Traces
from .model import FlashCalibration
from .timing import (
    CONTINUOUS,
    STEADY_EDGES,
    EdgeFinder,
    Edges,
    comb,
    fills_the_trace,
    find_period,
    fixed_times,
    phases,
    steps,
)

FIRST_LOOK, LONGEST_LOOK = 30_000, 4_000_000  # Samples that are searched for edges, until there are enough.
ENOUGH_EDGES = 40
LEAST_EDGES = 20  # With fewer, nothing can be said against the timing of the calibration.
EDGE_SIGNIFICANCE = 4.5  # Standard deviations of the noise.


class Schedule(NamedTuple):
    """Every flash: its trace, the sample at which it is expected, and the one that is reported.

    The two differ by the trigger's jitter. `gap` is the fewest samples from one flash to the next.
    """

    trace: Ints
    sample: Floats
    nominal: Floats
    gap: float


def find_schedule(traces: Traces, model: FlashCalibration, polarity: int) -> Schedule:
    """Return the flashes of a batch, or refuse continuous light."""
    interval = traces.sample_interval
    finder, lag = _finder(model, polarity, interval)
    phase = None if model.phase is None else model.phase / interval + lag
    if model.period is not None:
        return _train(finder(traces), model.period / interval, phase, lag)

    expected = model.flash_time / interval + lag if phase is None else phase
    edges, reach = _first_edges(traces, finder), max(finder.width, 3)
    tolerance = max(0.25 * finder.width, 1)  # The fit absorbs this much, and all batches then agree.
    late = edges.sample - expected
    on_time = late[abs(late) <= reach]
    times = np.array([expected])
    if on_time.size < 0.9 * late.size or abs(on_time.sum()) > tolerance * on_time.size:
        edges = finder(traces)
        found = fixed_times(edges)
        if (period := _period(edges, found, reach)) is not None:
            return _train(edges, period, phase, lag)
        if found.size > 1 or (found.size and abs(found[0] - expected) > tolerance):
            times = found
        elif not found.size:
            windows = traces.counts.size / min(model.response.points * model.response.step, traces.samples)
            strays = len(edges) - 3 * np.sum(abs(edges.sample - expected) <= reach)
            if strays > max(LEAST_EDGES, STEADY_EDGES * windows):
                raise CalibrationError(CONTINUOUS)
    if times[0] >= traces.samples:
        raise CalibrationError(
            f"no flash is seen, and the traces end before {times[0] * interval:.3g} s, where it was expected"
        )
    sample = np.tile(times - lag, len(traces))
    gap = float(np.diff(times).min(initial=np.inf))
    return Schedule(np.repeat(np.arange(len(traces)), times.size), sample, sample, gap)


def _first_edges(traces: Traces, finder: EdgeFinder) -> Edges:
    """Return the edges of as few traces as are needed to check the timing. They are spread over the batch."""
    look = FIRST_LOOK
    while True:
        stride = max(traces.counts.size // look, 1)
        edges = finder(traces[::stride])
        if len(edges) >= ENOUGH_EDGES or stride == 1 or look >= LONGEST_LOOK:
            return edges
        look *= 4


def _period(edges: Edges, times: Floats, reach: int) -> float | None:
    """Return the period in samples if the edges belong to a train, and not to a few flashes at `times`."""
    period = find_period(edges)
    if period is None and sum(np.sum(abs(edges.sample - time) <= reach) for time in times) < len(edges) / 2:
        # A dim train shows its period only when the traces are laid over each other.
        period = find_period(replace(edges, trace=0 * edges.trace, traces=1))
    if period is None or not times.size:
        return period
    common = phases(edges.trace, edges.sample, period, edges.traces)[1]
    return period if common is None or fills_the_trace(edges, period, common) else None


def _train(edges: Edges, period: float, phase: float | None, lag: float) -> Schedule:
    """Lay a comb of flashes over each trace. A given phase is refined by the edges that lie near it."""
    if period < 1.5 * edges.width:
        raise CalibrationError(
            "the period is shorter than the pulse's rising edge, so flashes cannot be told apart"
        )
    trace, sample = edges.trace, edges.sample
    if phase is not None:
        near = abs((sample - phase + period / 2) % period - period / 2) < 3 * edges.width
        if near.mean() < 0.5 if len(edges) >= LEAST_EDGES else False:
            raise CalibrationError("most photons do not come at the given period and phase")
        trace, sample = trace[near], sample[near]
    first, common = phases(trace, sample, period, edges.traces)
    if phase is not None and common is None:
        first, common = np.full(edges.traces, phase), phase
    _check_period(edges, first, period)
    trace, nominal = comb(
        first - lag if common is None else np.full(edges.traces, common - lag), period, edges.samples
    )
    return Schedule(trace, nominal if common is None else nominal + (first - common)[trace], nominal, period)


def _check_period(edges: Edges, first: Floats, period: float) -> None:
    """Refuse a period that the edges do not keep. One edge in each trace fits any period."""
    spare = len(edges) - np.unique(edges.trace).size
    turns = np.cos(2 * np.pi * (edges.sample - first[edges.trace]) / period)
    if spare >= LEAST_EDGES and turns.mean() < 0.5:
        raise CalibrationError("most photons do not come at the flashes' period: is the light pulsed?")


@lru_cache(maxsize=16)
def _finder(model: FlashCalibration, polarity: int, interval: float) -> tuple[EdgeFinder, float]:
    """Return a finder of this detector's edges, and the samples by which it finds them after a tag's time."""
    response = model.response
    width = max(round(0.8 * response.rise), 1)
    pulses = np.vstack([response([1, min(2, response.top)]), response.pulses[1:]])
    profiles = steps(np.pad(pulses, ((0, 0), (width, width)), "edge"), width)[:, width:-width]
    single, double = profiles[:2]
    kernel = np.repeat([-1 / width, 1 / width], width)
    weights = np.correlate(kernel, kernel, "full")
    lags = abs(np.arange(1 - kernel.size, kernel.size)).clip(max=response.points - 1)
    noise = np.sqrt(weights @ response.autocovariance[lags])
    threshold = float(max(0.4 * single.max(), EDGE_SIGNIFICANCE * noise))
    # Ringing makes further edges after the first has passed.
    peak = int(double.argmax())
    echoes = profiles[:, peak + int(np.argmax(double[peak:] < double[peak] / 10)) :]
    ratio = float(np.max(echoes.max(axis=1) / profiles.max(axis=1)))
    last = profiles.shape[1] - int(np.argmax(profiles.max(axis=0)[::-1] > threshold / 3))
    finder = EdgeFinder(
        polarity,
        width * response.step,
        threshold,
        min(1.5 * ratio, 1.0),
        (last - peak + width) * response.step,
    )
    top = (double - 0.8 * double.max()).clip(min=0)
    edge = top @ np.arange(top.size) / top.sum()  # An edge lies between two points, before the one it names.
    tagged = -model.template.time[0] / interval + (response.step - 1) / 2
    return finder, float(edge * response.step - tagged)
