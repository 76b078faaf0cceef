"""The one-photon template, as the average of aligned pulses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from ..arrays import Floats
from ..template import Template
from .discriminator import Event, peak_position


@dataclass(frozen=True)
class Pulse:
    """An event, and its trace's signal up to the next event."""

    signal: Floats
    event: Event

    def around(self, sample: int, before: int, after: int) -> Floats:
        """Cut out the samples around one, with NaN where there are none."""
        window = np.full(before + after, np.nan)
        start, stop = max(sample - before, 0), min(sample + after, len(self.signal))
        window[start - sample + before : stop - sample + before] = self.signal[start:stop]
        return window


def average(
    pulses: Sequence[Pulse], origins: Sequence[int], before: int, after: int, step: float
) -> Template:
    """Average pulses aligned at their origins, over the samples that a fair share of them have."""
    count, total, squares = np.zeros((3, before + after))
    for pulse, origin in zip(pulses, origins, strict=True):
        window = pulse.around(origin, before, after)
        count += np.isfinite(window)
        total += np.nan_to_num(window)
        squares += np.nan_to_num(window) ** 2
    kept = count >= len(pulses) / 5
    mean = total[kept] / count[kept]
    spread = np.sqrt((squares[kept] / count[kept] - mean**2).clip(0))
    return Template(np.arange(-before, after, dtype=float)[kept] * step, mean, spread)


def one_photon_template(
    pulses: Sequence[Pulse], before: int, after: int, step: float, filter_width: float
) -> Template:
    """Average pulses aligned at their steepest point, then again aligned by that first average."""
    slope = slope_filter(filter_width, step)
    first = average(pulses, [_best_match(p, slope, len(slope) // 2) for p in pulses], before, after, step)
    # Aligning on one noisy slope sharpens the edge falsely; matching the whole pulse does so far less.
    shape = first(np.arange(-before, after // 2, dtype=float) * step)
    second = average(pulses, [_best_match(p, shape, before) for p in pulses], before, after, step)
    return zeroed_at_edge(second, filter_width)


def slope_filter(width: float, step: float) -> Floats:
    """Return the Savitzky-Golay weights that give the slope of a line fitted over `width` seconds."""
    points = max(3, 2 * int(width / step / 2) + 1)
    return signal.savgol_coeffs(points, polyorder=1, deriv=1, delta=step, use="dot")


def zeroed_at_edge(template: Template, filter_width: float) -> Template:
    """Move a template's time origin to its steepest point."""
    step = float(np.median(np.diff(template.time)))
    slope = signal.correlate(template.volts, slope_filter(filter_width, step), "same")
    edge = np.interp(peak_position(slope), np.arange(len(slope)), template.time)
    return replace(template, time=template.time - edge)


def _best_match(pulse: Pulse, weights: Floats, origin: int) -> int:
    """Slide `weights[origin]` from C to D, and return the sample at which the weighted sum is greatest."""
    event = pulse.event
    window = pulse.around(event.c, origin, event.d - event.c + len(weights) - origin)
    return event.c + int(np.correlate(np.nan_to_num(window), weights).argmax())
