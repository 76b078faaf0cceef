"""The one-photon template, as the average of aligned pulses."""

from dataclasses import replace

import numpy as np
from scipy import signal

from ..arrays import Floats
from ..errors import CalibrationError
from ..template import Template
from .discriminator import peak_position
from .histograms import first_peak, near
from .signals import Pulse, median_length

MAX_AVERAGED = 10_000  # Pulses; with this many, the template keeps 1 % of the noise.
RISES_BEFORE, DECAYS_AFTER = 6, 7  # The template's extent about the edge, in rise and decay times.


def rough_template(pulses: list[Pulse], step: float) -> Template:
    """Average the pulses of about one photon's height, aligned at point A, to learn the time scales."""
    heights = np.array([pulse.signal[pulse.event.a : pulse.event.d + 1].max() for pulse in pulses])
    singles = [pulses[i] for i in np.flatnonzero(near(heights, first_peak(heights)))]
    # A pulse's length is from leaving the baseline to regaining it. Three lengths hold all of its tail.
    length = median_length([pulse.event for pulse in singles])
    return whole(_average(singles, [pulse.event.a for pulse in singles], length, 3 * length, step))


def one_photon_template(singles: list[Pulse], rough: Template, step: float, filter_width: float) -> Template:
    """Average pulses aligned at their steepest point, then again aligned by that first average."""
    singles = singles[:MAX_AVERAGED]
    before = round(RISES_BEFORE * rough.rise_time / step)
    after = round(DECAYS_AFTER * rough.decay_time / step)
    slope = _slope_filter(filter_width, step)
    first = _average(singles, [_best_match(p, slope, len(slope) // 2) for p in singles], before, after, step)
    # Aligning on one noisy slope sharpens the edge falsely; matching the whole pulse does so far less.
    shape = first(np.arange(-before, after // 2, dtype=float) * step)
    second = _average(singles, [_best_match(p, shape, before) for p in singles], before, after, step)
    # Tails pull each trace's mode up a little, which would leave the whole template too low.
    level = second.volts[second.time <= second.time[0] / 2].mean()
    return zeroed_at_edge(whole(replace(second, volts=second.volts - level)), filter_width)


def zeroed_at_edge(template: Template, filter_width: float) -> Template:
    """Move a template's time origin to its steepest point."""
    step = float(np.median(np.diff(template.time)))
    slope = signal.correlate(template.volts, _slope_filter(filter_width, step), "same")
    edge = np.interp(peak_position(slope), np.arange(len(slope)), template.time)
    return replace(template, time=template.time - edge)


def whole(template: Template) -> Template:
    """Return the template, or raise if it lacks its rise or its decay."""
    if not np.isfinite([template.rise_time, template.decay_time]).all():
        raise CalibrationError("the traces cut off the rise or the decay of a pulse: record longer traces")
    return template


def _average(pulses: list[Pulse], origins: list[int], before: int, after: int, step: float) -> Template:
    """Average pulses aligned at their origins, over the samples that at least a fifth of them have."""
    count, total, squares = np.zeros((3, before + after))
    for pulse, origin in zip(pulses, origins, strict=True):
        window = pulse.around(origin, before, after)
        missing = np.isnan(window)
        window[missing] = 0
        count += ~missing
        total += window
        squares += window**2
    kept = count >= len(pulses) / 5
    mean = total[kept] / count[kept]
    spread = np.sqrt((squares[kept] / count[kept] - mean**2).clip(0))
    return Template(np.arange(-before, after, dtype=float)[kept] * step, mean, spread)


def _slope_filter(width: float, step: float) -> Floats:
    """Return the Savitzky-Golay weights that give the slope of a line fitted over `width` seconds."""
    points = max(3, 2 * int(width / step / 2) + 1)
    return signal.savgol_coeffs(points, polyorder=1, deriv=1, delta=step, use="dot")


def _best_match(pulse: Pulse, weights: Floats, origin: int) -> int:
    """Slide `weights[origin]` from C to D, and return the sample at which the weighted sum is greatest."""
    event = pulse.event
    window = pulse.around(event.c, origin, event.d - event.c + len(weights) - origin)
    return event.c + int(np.correlate(np.nan_to_num(window), weights).argmax())
