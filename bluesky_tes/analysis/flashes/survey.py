"""Find the flashes in the inputs of a calibration, with no knowledge of the detector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from ..arrays import Bools, Floats, Ints
from ..errors import CalibrationError
from ..notes import Note
from ..traces import Traces
from .kernels import Singles
from .matching import read_bins
from .model import pulse_end
from .timing import EdgeFinder, comb, find_period, phases

SIGNIFICANCE = 5.5  # Standard errors by which the mean trace must step up. It takes about 30 lit flashes.
POINTS_PER_RISE = 6  # Samples are averaged until the rising edge has between this and twice as many points.
MOST_POINTS = 1000
POINTS_PER_INPUT, POINTS_IN_ALL = 8_000_000, 32_000_000  # More would cost memory and teach nothing.
LEAD, TAIL = 0.5, 1.6  # The window before and after the onset, in durations of a bright pulse.
LEAST_FLASHES = 50
STEADY_EDGES = 0.05  # Photons in one window from which an input without flashes is continuous light.
SURVEY_SAMPLES = 1_000_000

CONTINUOUS = (
    "the light is not pulsed: photons come at no fixed time and with no period. For continuous light use "
    "`method='weighted'`; for a very dim train give its `period`"
)


class Edge(NamedTuple):
    """A rising edge: its direction, the samples that show it best, and its duration in samples."""

    polarity: int
    width: int
    rise: float


class Part(NamedTuple):
    """The windows in one input: the trace of each, and its first sample."""

    traces: Traces
    trace: Ints
    start: Ints
    is_dark: bool = False


@dataclass(frozen=True)
class Survey:
    """The windows of all flashes. `step`, `onset` and `rise` are as in `Response`."""

    parts: list[Part]
    polarity: int
    step: int
    onset: int
    rise: float
    length: int
    notes: list[Note]

    @cached_property
    def is_dark(self) -> Bools:
        return np.concatenate([np.full(part.trace.size, part.is_dark) for part in self.parts])

    @property
    def sample_interval(self) -> float:
        return self.parts[0].traces.sample_interval

    @cached_property
    def noise_floor(self) -> float:
        """A floor for the noise in V², so that traces without noise can be whitened too."""
        traces = self.parts[0].traces
        return (1e-4 * float(np.ptp(traces.head(SURVEY_SAMPLES).volts))) ** 2

    def points(self, shift: Floats) -> Singles:
        """Return the windows in volts above their baselines, each moved by `shift` samples."""
        shifts = np.split(shift.astype(np.int64), np.cumsum([part.trace.size for part in self.parts]))
        edges = np.arange(self.length + 1) * self.step
        points = np.concatenate(
            [
                read_bins(part.traces, self.polarity, part.trace, part.start + moved, edges)[0]
                for part, moved in zip(self.parts, shifts, strict=False)
            ]
        )
        points -= points[:, : self.onset].mean(axis=1, keepdims=True)
        return points


def survey(
    inputs: Sequence[Traces], dark: Traces | None, polarity: int | None, period: float | None
) -> Survey:
    """Find the flashes, and choose a window around them that holds the brightest pulses."""
    locked = [_mean_edges(traces, polarity) for traces in inputs]
    if any(locked):
        edge, times, _ = max((found for found in locked if found), key=lambda found: found[2])
        # A bright edge is steepest a little earlier. The same laser must get the same time in all inputs.
        for found in filter(None, locked):
            if found[1].size == times.size and (abs(found[1] - times) < edge.rise).all():
                found[1][:] = times
    else:
        edge = max((_skewed_edge(traces, polarity) for traces in inputs), key=lambda found: found[1])[0]
    flashes = [
        _flashes(traces, edge, found and found[1], period)
        for traces, found in zip(inputs, locked, strict=True)
    ]
    lit = [(traces, *found) for traces, found in zip(inputs, flashes, strict=True) if found]
    if not lit:
        is_dark = all(len(_finder(traces, edge)(traces.head(SURVEY_SAMPLES))) < 10 for traces in inputs)
        raise CalibrationError("no flash stands out: there is too little light" if is_dark else CONTINUOUS)

    onset, length = _window(lit, edge)
    step = max(int(edge.rise / POINTS_PER_RISE), -(-length // MOST_POINTS), 1)
    lead, points = max(onset // step, 1), (length - onset) // step + max(onset // step, 1)
    most = min(POINTS_PER_INPUT, POINTS_IN_ALL // len(inputs)) // points
    parts, notes = [], []
    for traces, trace, sample in lit:
        start = np.rint(sample - edge.rise).astype(np.int64) - lead * step
        fits = (start >= -step) & (start + points * step <= traces.samples + step)
        parts.append(Part(traces, trace[fits][:most], start[fits][:most]))
    if sum(part.trace.size for part in parts) < LEAST_FLASHES:
        raise CalibrationError(f"too few flashes: a calibration needs at least {LEAST_FLASHES}")
    parts = [part for part in parts if part.trace.size]

    unlit = [(index, traces) for index, traces in enumerate(inputs, 1) if not flashes[index - 1]]
    for index, traces in [*unlit, *([] if dark is None else [(0, dark)])]:
        sample = traces.head(SURVEY_SAMPLES)
        if index and len(_finder(traces, edge)(sample)) > STEADY_EDGES * sample.counts.size / length + 10:
            notes.append(Note("continuous_input", f"input {index} is left out: its light is not pulsed"))
        elif traces.samples >= points * step - step:
            trace = np.arange(min(len(traces), most))
            start = np.clip(parts[0].start[0], 0, max(traces.samples - points * step, 0))
            parts.append(Part(traces, trace, np.full(trace.size, start), is_dark=not index))
    return Survey(parts, edge.polarity, step, lead, edge.rise / step, points, notes)


def steps(values: Floats, width: int) -> Floats:
    """Return the mean of the `width` samples from each sample on, minus that of those before; 0 at the ends."""
    sums = np.cumsum(values, axis=-1, dtype=float)
    sums = np.concatenate([np.zeros_like(sums[..., :1]), sums], axis=-1)
    result = np.zeros(sums.shape)
    result[..., width:-width] = sums[..., 2 * width :] - 2 * sums[..., width:-width] + sums[..., : -2 * width]
    return result / width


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
            is_echo = bool(flashes) and np.corrcoef(own, each_trace(flashes[-1], width))[0, 1] > 0.6
            if not is_echo and sign * own.mean() * np.sqrt(own.size) > 0.7 * SIGNIFICANCE * own.std():
                flashes.append(int(peak))
        return edge, np.array(flashes or [sample], float), float(significance)
    return None


def _skewed_edge(traces: Traces, polarity: int | None) -> tuple[Edge, float]:
    """Return the edge from the skew of the steps, for flashes that are not locked to the trigger."""
    counts = traces.head(SURVEY_SAMPLES // 4).counts
    skews = {}
    for width in map(int, _widths(traces)):
        values = steps(counts, width)[:, width:-width]
        skews[width] = float(np.mean(values**3) / max(np.mean(values**2), 1e-300) ** 1.5)
    width = max(skews, key=lambda width: abs(skews[width]) if polarity is None else polarity * skews[width])
    return Edge(polarity or (1 if skews[width] > 0 else -1), width, max(2.0 * width, 2)), abs(skews[width])


def _finder(traces: Traces, edge: Edge) -> EdgeFinder:
    """Return a finder of the edges that stand clear of the noise, and of the decay of earlier pulses."""
    values = steps(traces.head(SURVEY_SAMPLES // 4).volts, edge.width)[:, edge.width : -edge.width]
    noise = stats.median_abs_deviation(values, axis=None, scale="normal") if values.size else 0.0
    highest = np.max(edge.polarity * values, initial=0)
    threshold = max(min(5 * noise, max(highest / 3, 4.5 * noise * (highest < 6 * noise))), 1e-3 * highest)
    return EdgeFinder(edge.polarity, edge.width, float(threshold), 0.4, round(10 * edge.rise))


def _flashes(
    traces: Traces, edge: Edge, times: Floats | None, period: float | None
) -> tuple[Ints, Floats] | None:
    """Return the trace and the sample of every flash in one input, or None if it shows none."""
    if times is not None:
        return np.repeat(np.arange(len(traces)), times.size), np.tile(times, len(traces))
    edges = _finder(traces, edge)(traces)
    samples = find_period(edges) if period is None else period / traces.sample_interval
    if samples is None or len(edges) < SIGNIFICANCE**2:
        return None
    return comb(phases(edges.trace, edges.sample, samples, len(traces))[0], samples, traces.samples)


def _window(lit: Sequence[tuple[Traces, Ints, Floats]], edge: Edge) -> tuple[int, int]:
    """Return the samples of the window that lie before the onset, and all of its samples."""
    before, after, duration, gap = np.inf, np.inf, 0, np.inf
    for traces, trace, sample in lit:
        onset = np.rint(sample - edge.rise).astype(np.int64)
        spacing = np.diff(onset)[np.diff(trace) == 0].min(initial=traces.samples)
        if spacing < traces.samples:
            gap = min(gap, spacing)
        room = int(min(np.quantile(traces.samples - onset, 0.6), spacing))
        before, after = min(before, np.quantile(onset, 0.6)), min(after, room)
        rows = np.flatnonzero((onset > 0) & (onset + room <= traces.samples))[
            : max(4 * SURVEY_SAMPLES // room, 200)
        ]
        if not rows.size or room < 2 * edge.rise:
            raise CalibrationError(
                "the flash is cut by an end of the trace: record from before its rising edge"
            )
        quiet = int(min(onset[rows].min(), edge.rise) + 0.5)
        step = max(edge.width // 2, 1)
        edges = np.concatenate([[0], np.arange(quiet, quiet + room + 1, step)])
        pulses = read_bins(traces, edge.polarity, trace[rows], onset[rows] - quiet, edges)[0]
        pulses -= pulses[:, :1]
        area = pulses.clip(min=0).sum(axis=1)
        duration = max(duration, step * pulse_end(pulses[area >= np.quantile(area, 0.95)].mean(axis=0)))
    if duration > 0.9 * gap:
        raise CalibrationError(
            "each flash comes before the last one has decayed, so the train alone does not show the pulse. "
            "Calibrate on flashes at a lower repetition rate, then analyse the train with that calibration"
        )
    lead = int(max(min(before, LEAD * duration, (gap - duration) / 2), 1))
    return lead, lead + int(min(after, TAIL * duration + 2 * edge.rise, gap - lead))
