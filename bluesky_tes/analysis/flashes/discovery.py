"""Find the rising edges of flashes with no knowledge of the detector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from ..arrays import Floats, Ints
from ..traces import Traces
from .timing import EdgeFinder, Edges, comb, fills_the_trace, find_period, phases, steps

SIGNIFICANCE = 5.5  # Standard errors by which the mean trace must step up. It takes about 30 lit flashes.
SURVEY_SAMPLES = 250_000  # Of each input, for the noise and the skew.
ECHO_RATIO, ECHO_RISES = 0.4, 10  # An edge lower than this, so soon after another, is taken for ringing.
ECHO_CORRELATION = 0.6  # Between the heights of two edges, from which the later one is ringing.


class Edge(NamedTuple):
    """A rising edge: its direction, the samples that show it best, and its duration in samples."""

    polarity: int
    width: int
    rise: float


class Found(NamedTuple):
    """One input: all its rising edges, and the trace and sample of each of its flashes, if it has any."""

    traces: Traces
    edges: Edges
    trace: Ints
    sample: Floats


def discover(
    inputs: Sequence[Traces], polarity: int | None, period: float | None
) -> tuple[Edge, list[Found]]:
    """Return what a rising edge looks like, and the flashes of each input."""
    locked = [_mean_edges(traces, polarity) for traces in inputs]
    if any(locked):
        edge, times, _ = max((found for found in locked if found), key=lambda found: found[2])
        # A bright edge is steepest a little earlier. The same laser must get the same time in all inputs.
        for found in filter(None, locked):
            if found[1].size == times.size and (abs(found[1] - times) < edge.rise).all():
                found[1][:] = times
    else:
        edge = max((_skewed_edge(traces, polarity) for traces in inputs), key=lambda found: found[1])[0]
    return edge, [
        _flashes(traces, edge, found[1] if found else np.empty(0), period)
        for traces, found in zip(inputs, locked, strict=True)
    ]


def _widths(traces: Traces) -> Ints:
    return np.unique(np.geomspace(1, max(min(traces.samples // 8, 2048), 1), 16).round().astype(int))


def _mean_edges(traces: Traces, polarity: int | None) -> tuple[Edge, Floats, float] | None:
    """Return the edge in the mean trace, the samples of all such edges, and its significance."""
    if len(traces) < SIGNIFICANCE**2 or traces.samples < 8:
        return None
    mean = traces.counts.mean(axis=0, dtype=float)
    profiles = {int(width): steps(mean, width) for width in _widths(traces)}
    highest = max(abs(profile).max() for profile in profiles.values())

    def each_trace(sample: int, width: int) -> Floats:
        return steps(traces.counts[:, sample - width : sample + width], width)[:, width]

    # A pulse rises faster than it falls, so the finest scale that shows half of it shows the rising edge.
    for width, profile in profiles.items():
        sample = int(np.argmax(abs(profile) if polarity is None else polarity * profile))
        if abs(profile[sample]) < highest / 2 or not profile[sample]:
            continue
        heights = each_trace(sample, width)
        significance = abs(profile[sample]) * np.sqrt(len(traces)) / max(heights.std(), 1e-300)
        if significance < SIGNIFICANCE:
            continue
        sign = int(np.sign(profile[sample]))
        height = max(sign * other[sample] for other in profiles.values())
        edge = Edge(sign, width, max(1.2 * width * height / abs(profile[sample]), 2))
        peaks = signal.find_peaks(
            sign * profile, abs(profile[sample]) / 3, prominence=abs(profile[sample]) / 3
        )[0]
        flashes: list[int] = []
        for peak in peaks:  # Ringing follows the flash before it in every trace. Another flash does not.
            own = each_trace(peak, width)
            earlier = each_trace(flashes[-1], width) if flashes else 0 * own
            is_echo = np.mean((own - own.mean()) * earlier) > ECHO_CORRELATION * own.std() * earlier.std()
            if not is_echo and sign * own.mean() * np.sqrt(own.size) > 0.7 * SIGNIFICANCE * own.std():
                flashes.append(int(peak))
        return edge, np.array(flashes or [sample], float), float(significance)
    return None


def _skewed_edge(traces: Traces, polarity: int | None) -> tuple[Edge, float]:
    """Return the edge from the skew of the steps, for flashes that are not locked to the trigger."""
    counts = traces.head(SURVEY_SAMPLES).counts
    skews = {}
    for width in map(int, _widths(traces)):
        values = steps(counts, width)[:, width:-width]
        skews[width] = float(np.mean(values**3) / (np.mean(values**2) + 1e-100) ** 1.5)
    width = max(skews, key=lambda width: abs(skews[width]) if polarity is None else polarity * skews[width])
    return Edge(polarity or (1 if skews[width] > 0 else -1), width, max(2.0 * width, 2)), abs(skews[width])


def _finder(traces: Traces, edge: Edge) -> EdgeFinder:
    """Return a finder of the edges that stand clear of the noise, and of the decay of earlier pulses."""
    values = steps(traces.head(SURVEY_SAMPLES).volts, edge.width)[:, edge.width : -edge.width]
    noise = stats.median_abs_deviation(values, axis=None, scale="normal") if values.size else 0.0
    highest = np.max(edge.polarity * values, initial=0)
    # In a bright train, `noise` is mostly the slope of the pulses. The edges then set the threshold.
    threshold = np.clip(5 * noise, highest / 1000, highest / 3 if highest > 6 * noise else None)
    return EdgeFinder(edge.polarity, edge.width, float(threshold), ECHO_RATIO, round(ECHO_RISES * edge.rise))


def _flashes(traces: Traces, edge: Edge, times: Floats, period: float | None) -> Found:
    """Return a train if the edges are periodic, else flashes at the `times` that the mean trace shows."""
    edges = _finder(traces, edge)(traces)
    samples = find_period(edges) if period is None else period / traces.sample_interval
    if samples is not None and len(edges) >= SIGNIFICANCE**2:
        first, common = phases(edges.trace, edges.sample, samples, len(traces))
        if not times.size or (common is not None and fills_the_trace(edges, samples, common)):
            return Found(traces, edges, *comb(first, samples, traces.samples))
    return Found(traces, edges, np.repeat(np.arange(len(traces)), times.size), np.tile(times, len(traces)))
