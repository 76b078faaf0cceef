"""Find when the flashes come: at one time in each trace, at several, or as a periodic train."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from ..arrays import Floats, Ints
from ..traces import Traces
from .kernels import rising_edges

SIGNIFICANCE = 6  # Standard deviations by which edges must crowd at one time, or at one frequency.
LEAST_COHERENCE = 0.2  # Of the pairs of edges in a trace, the share that must be whole periods apart.
WEAKEST_FLASH = 0.03  # Of the edges at the commonest time. A time with fewer is not a flash.
FURTHER_CONTRAST = 5  # A second flash needs this many times the edges that stray light has at other times.
SPECTRUM_POINTS = 1 << 15  # Half rise times of one trace that are searched for a period.
SPECTRUM_TOTAL = 1 << 20  # The same for all the traces together.
STEADY_EDGES = 0.05  # Photons in one window from which traces without flashes hold continuous light.

CONTINUOUS = (
    "the light is not pulsed: photons come at no fixed time and with no period. For continuous light use "
    "`method='weighted'`; for a very dim train give its `period`"
)


class EdgeFinder(NamedTuple):
    """How rising edges are recognised; see `rising_edges`. `threshold` is in volts."""

    polarity: int
    width: int
    threshold: float
    echo_ratio: float
    echo_samples: int

    def __call__(self, traces: Traces) -> "Edges":
        counts, threshold = np.ascontiguousarray(traces.counts), self.threshold / traces.volts_per_count
        found = rising_edges(counts, self.polarity, self.width, threshold, self.echo_ratio, self.echo_samples)
        trace, sample = np.array(found, float).reshape(-1, 3).T[:2]
        return Edges(trace.astype(np.int64), sample, len(traces), traces.samples, self.width)


@dataclass(frozen=True)
class Edges:
    """Rising edges in `traces` traces of `samples` samples. They are timed to about `width` samples."""

    trace: Ints
    sample: Floats
    traces: int
    samples: int
    width: int

    def __len__(self) -> int:
        return len(self.trace)


def steps(values: Floats, width: int) -> Floats:
    """Return the mean of the next `width` samples minus that of the last `width`; 0 at the ends."""
    sums = np.cumsum(values, axis=-1, dtype=float)
    sums = np.concatenate([np.zeros_like(sums[..., :1]), sums], axis=-1)
    result = np.zeros(sums.shape)
    result[..., width:-width] = sums[..., 2 * width :] - 2 * sums[..., width:-width] + sums[..., : -2 * width]
    return result / width


def fixed_times(edges: Edges) -> Floats:
    """Return the samples at which edges crowd in every trace."""
    if not len(edges):
        return np.empty(0)
    reach = max(edges.width, 3)  # Trigger jitter of two samples must not split a peak.
    cell = max(reach // 4, 1)
    counts = np.bincount((edges.sample // cell).astype(np.int64), minlength=edges.samples // cell + 1)
    span = 2 * (reach // cell) + 1
    near = ndimage.convolve1d(counts, np.ones(span, int), mode="constant")
    chance = max(len(edges) - near.max(), 1) * span / counts.size
    least = max(chance + SIGNIFICANCE * np.sqrt(chance) + 4, 2 * chance, WEAKEST_FLASH * near.max())
    peaks = signal.find_peaks(np.pad(near, 1), least, distance=span, prominence=least / 2)[0] - 1
    peaks = peaks[near[peaks] >= min(FURTHER_CONTRAST * np.median(near), near.max())]
    times = (peaks + 0.5) * cell
    return np.array([edges.sample[abs(edges.sample - time) <= reach + cell].mean() for time in times])


def find_period(edges: Edges) -> float | None:
    """Return the samples between flashes if the edges within each trace are periodic."""
    cell = max(edges.width / 2, 1)
    points = min(int(edges.samples / cell) + 1, SPECTRUM_POINTS)
    inside = edges.sample < (points - 1) * cell
    per_trace = np.bincount(edges.trace[inside], minlength=edges.traces)
    used = np.flatnonzero(per_trace > 1)[: SPECTRUM_TOTAL // points]
    pairs = float(per_trace[used] @ (per_trace[used] - 1))
    if pairs < 2 * SIGNIFICANCE**2:
        return None
    inside &= np.isin(edges.trace, used)
    marks = np.zeros((used.size, points), np.float32)
    np.add.at(
        marks, (np.searchsorted(used, edges.trace[inside]), (edges.sample[inside] / cell).astype(int)), 1
    )
    length = fft.next_fast_len(4 * points)
    coherence = (np.sum(abs(fft.rfft(marks, length)) ** 2, axis=0) - inside.sum()) / pairs
    # Noise in the power spectrum of few traces has an exponential tail, hence the second term.
    chance = SIGNIFICANCE / np.sqrt(pairs) + 2 * SIGNIFICANCE * per_trace[used].max() / pairs
    peaks = signal.find_peaks(coherence, max(LEAST_COHERENCE, chance))[0]
    peaks = peaks[(peaks > 1.2 * length / points) & (peaks < length * cell / (1.5 * edges.width))]
    if not peaks.size:
        return None
    fundamental = peaks[coherence[peaks] > 0.6 * coherence[peaks].max()][0]
    return refine_period(edges, length * cell / fundamental, span=points * cell)


def refine_period(edges: Edges, period: float, span: float) -> float:
    """Improve a period that holds over `span` samples, by straight-line fits over ever longer stretches."""
    for _ in range(40):
        inside = edges.sample < span
        trace, sample = edges.trace[inside], edges.sample[inside]
        cycles = (sample - phases(trace, sample, period, edges.traces)[0][trace]) / period
        on_time = abs(cycles - np.rint(cycles)) < min(0.25, 2 * edges.width / period + 0.25 * period / span)
        trace, sample, flash = trace[on_time], sample[on_time], np.rint(cycles[on_time])
        flash -= (np.bincount(trace, flash) / np.bincount(trace).clip(min=1))[trace]
        before = period
        period = float(flash @ sample / (flash @ flash)) if flash.any() else period
        if span >= edges.samples and abs(period - before) < 1e-3 * period / edges.samples:
            break
        span *= 2
    return period


def phases(trace: Ints, sample: Floats, period: float, traces: int) -> tuple[Floats, float | None]:
    """Return the sample of each trace's first flash, and their common value if the laser is locked."""
    turns = np.exp(2j * np.pi * sample / period)
    each = np.bincount(trace, turns.real, traces) + 1j * np.bincount(trace, turns.imag, traces)
    total, strength = each.sum(), abs(each)
    # Traces of random phases would add up to about the root of the sum of squares.
    is_locked = abs(total) > 0.9 * strength.sum() and (
        traces == 1 or abs(total) ** 2 > 6 * strength @ strength
    )
    if not is_locked:
        return np.angle(each) / (2 * np.pi) % 1 * period, None
    common = float(np.angle(total) / (2 * np.pi) % 1 * period)
    # The common phase counts as three edges. This follows trigger jitter, but not a lone stray photon.
    return common + np.angle(each * abs(total) / total + 3) / (2 * np.pi) * period, common


def fills_the_trace(edges: Edges, period: float, phase: float) -> bool:
    """Tell a train from a pair or a burst of flashes, whose comb has places that are never lit."""
    flash = np.rint((edges.sample - phase) / period).astype(np.int64)
    on_time = abs(edges.sample - phase - flash * period) <= max(edges.width, 3)
    times = np.arange(phase, edges.samples, period)
    counts = np.bincount(flash[on_time & (flash >= 0)], minlength=times.size)[: times.size]
    counts = counts[(times > 3 * edges.width) & (times < edges.samples - 3 * edges.width)]
    if not counts.any():
        return True
    usual = counts @ counts / counts.sum() - 1  # The count at the place of a typical edge.
    return bool(usual < 15 or counts.min() > usual / 10)


def comb(first: Floats, period: float, samples: int) -> tuple[Ints, Floats]:
    """Return the trace and the sample of every flash of a train, from one flash's sample in each trace."""
    first = first % period
    count = np.ceil((samples - first) / period).astype(np.int64).clip(min=0)
    trace = np.repeat(np.arange(first.size), count)
    return trace, first[trace] + period * (np.arange(trace.size) - (np.cumsum(count) - count)[trace])
