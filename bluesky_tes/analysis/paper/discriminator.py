"""The baseline, and the two-level discriminator that finds pulses above it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Floats
from ..traces import Traces

BASELINE_BINS = 64


@dataclass(frozen=True, slots=True)
class Event:
    """The paper's points of one pulse, or of several that overlap, as sample numbers.

    The signal passes V_high at `a` and then falls to V_low at `b`. `c` is its last time at V_low before
    `a`, and `d` its last above V_high before `b`. `e` is `d` plus the extension, or the next event's `c` if
    that comes first. An event is `cut` if `c` or `e` would lie outside the trace.
    """

    a: int
    b: int
    c: int
    d: int
    e: int
    cut: bool

    def area(self, signal: Floats, sample_interval: float) -> float:
        """Integrate the signal's magnitude from C to E, in volt seconds."""
        return float(np.abs(signal[self.c : self.e]).sum() * sample_interval)


def signal_and_baseline(traces: Traces, row: int, polarity: int) -> tuple[Floats, float]:
    """Return one trace in volts from its baseline, pulses upward, and that baseline."""
    upward = polarity * traces[row].volts[0]
    level = most_frequent_level(upward)
    upward -= level
    return upward, polarity * level


def most_frequent_level(volts: Floats) -> float:
    """Return the mode of a smoothed histogram; that of the raw ADC codes is too noisy."""
    # Pulses go up, so the low quantiles give the scale of the noise alone: they are 1.5 σ apart.
    ranks = [len(volts) // 50, 3 * len(volts) // 10]
    low, high = np.partition(volts, ranks)[ranks]
    if low == high:
        return float(low)
    first, step = 2 * low - high, 6 * (high - low) / BASELINE_BINS
    bins = ((volts - first) / step + 1).clip(0, BASELINE_BINS + 1).astype(np.intp)
    counts = np.bincount(bins, minlength=BASELINE_BINS + 2)[1:-1]
    smooth = ndimage.gaussian_filter1d(counts.astype(float), BASELINE_BINS / 12)
    return float(first + (peak_position(smooth) + 0.5) * step)


def noise_below_baseline(signal: Floats) -> float:
    """Estimate the rms noise from the samples below the baseline, which pulses do not reach."""
    below = signal[signal <= 0]
    return float(np.sqrt(np.mean(below**2))) if below.size else 0.0


def peak_position(values: Floats) -> float:
    """Return the index of the maximum, refined by a parabola through its neighbours."""
    top = int(values.argmax())
    if top in (0, len(values) - 1):
        return top
    left, middle, right = values[top - 1 : top + 2]
    return float(top + (left - right) / (2 * (left - 2 * middle + right)))


def discriminate(signal: Floats, v_high: float, v_low: float, extension: int) -> list[Event]:
    """Run the Schmitt trigger forwards for A and B, and backwards for C and D."""
    high = np.flatnonzero(signal > v_high)
    if not high.size:
        return []
    low = np.concatenate([[-1], np.flatnonzero(signal <= v_low), [len(signal)]])
    # High samples with no low one between them belong to one event.
    next_low, first = np.unique(np.searchsorted(low, high), return_index=True)
    a, d = high[first], high[np.append(first[1:], len(high)) - 1]
    b, c = low[next_low], low[next_low - 1]
    e = np.minimum(d + extension, np.append(c[1:], len(signal) + 1))
    cut = (c < 0) | (e > len(signal))
    columns = (a, b, c.clip(0), d, e.clip(max=len(signal)), cut)
    return [Event(*points) for points in zip(*(column.tolist() for column in columns), strict=True)]
