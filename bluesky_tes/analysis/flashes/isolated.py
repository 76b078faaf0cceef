"""Measure flashes that are far enough apart not to overlap."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..tags import Flag
from ..traces import Traces
from .confidence import flag_poor_fits
from .kernels import DELAY
from .matching import Match, Matcher, matcher_for
from .model import FlashCalibration
from .schedule import Schedule
from .spoilers import remove_spoilers

REALIGNMENTS = 3
LEAST_SHIFT = 0.17  # Rise times. The fit's own delay terms describe a smaller delay well enough.
SHARP_EDGE = (
    6  # Samples. On a sharper edge the fitted delay can be a sample off, so its neighbours are tried.
)
CLEAR_CHI2 = 9  # By which a neighbouring delay must be better: three standard deviations.
MOST_CUTS = 4  # Ways of cutting the window that get tables of their own.
# A pulse is a stray if it misses the flash time by more than this many samples, rise times and jitters.
LONGEST_DELAY = np.array([4, 0.8, 4])


@dataclass
class Measured:
    """What was measured of each flash, before it is given a photon number.

    Attributes
    ----------
    size, variance
        The photon number before rounding, and its variance from the noise.
    delay, delay_error
        Samples by which the pulse came late, and one standard deviation of that.
    gain
        The pulse's height over that of the calibrated pulse of its size.
    misfit
        χ² per degree of freedom.
    baseline
        Volts before the flash, with the sign that makes pulses positive.
    flags
        A combination of `Flag`.
    outliers
        The share of flashes whose error is not Gaussian.
    """

    size: Floats
    variance: Floats
    delay: Floats
    delay_error: Floats
    gain: Floats
    misfit: Floats
    baseline: Floats
    flags: NDArray[np.uint8]
    outliers: float = 0.0

    @classmethod
    def uncounted(cls, count: int) -> Self:
        """Return flashes that are marked as cut by an end of the trace."""
        size, delay, delay_error, misfit, baseline = np.zeros((5, count))
        flags = np.full(count, Flag.EDGE, np.uint8)
        return cls(size, np.ones(count), delay, delay_error, np.ones(count), misfit, baseline, flags)

    def update(self, rows: Ints | slice, other: Self) -> None:
        """Replace some rows."""
        for field in fields(self)[:-1]:
            getattr(self, field.name)[rows] = getattr(other, field.name)


def measure_sparse(traces: Traces, model: FlashCalibration, polarity: int, schedule: Schedule) -> Measured:
    """Measure flashes one by one. `variance` is that of the whole peak, and `misfit` 1 for a usual fit."""
    response = model.response
    step, points = response.step, response.points
    lead = -model.template.time[0] / traces.sample_interval + (step - 1) / 2
    start = np.rint(schedule.sample - lead).astype(np.int64)
    # A trace may hold less of the window than the calibration's did. One missing point is tolerated.
    first = np.where(start < -step, -(start // step), 0)
    stop = np.where(start + (points - 1) * step > traces.samples, (traces.samples - start) // step, points)
    cut = np.where(
        (first < response.onset) & (stop >= response.onset + 2 * response.rise),
        first * (points + 1) + stop,
        -1,
    )
    cuts, counts = (cut[:1], [cut.size]) if (cut == cut[:1]).all() else np.unique(cut, return_counts=True)
    if len(cuts) > MOST_CUTS:
        cuts = cuts[[np.argmax(np.where(cuts >= 0, counts, 0))]]

    result = Measured.uncounted(start.size)
    result.outliers = model.outliers
    whole = matcher_for(response, 0, points)
    numbers = np.arange(model.widths.size)
    for chosen in cuts[cuts >= 0]:
        rows = slice(None) if counts[0] == cut.size else np.flatnonzero(cut == chosen)
        matcher = matcher_for(response, *divmod(int(chosen), points + 1))
        part = measure_isolated(matcher, traces, polarity, schedule.trace[rows], start[rows], model.misfits)
        number = np.rint(part.size).clip(0, numbers[-1]).astype(np.int64)
        part.misfit /= model.misfits[number]
        flag_poor_fits(part.misfit, matcher.freedom, part.flags)
        # The peaks' widths hold the noise of a clean flash in a whole window. Only what exceeds it is added.
        clean = np.interp(numbers, whole.sizes, whole.size_variances)[number]
        part.variance = model.widths[number] ** 2 + np.maximum(part.variance - clean, 0)
        part.variance *= np.maximum(part.misfit - np.sqrt(2 / matcher.freedom), 1)
        part.delay += start[rows] + lead - schedule.sample[rows]
        result.update(rows, part)
    return result


def measure_isolated(
    matcher: Matcher, traces: Traces, polarity: int, trace: Ints, start: Ints, misfits: Floats
) -> Measured:
    """Measure the flashes whose windows begin at the samples `start`.

    `misfits` is the usual χ² per degree of freedom of 0, 1, 2, ... photons.
    """
    response = matcher.response
    bins, first = matcher.read(traces, polarity, trace, start)
    flags = np.zeros(trace.size, np.uint8)
    if traces.counts.dtype.kind == "f":
        flags[~np.isfinite(bins).all(axis=1)] = Flag.GLITCH | Flag.EDGE
        bins[flags > 0] = 0
    whitened = bins @ matcher.whitener
    match = matcher.match(whitened)

    shift = np.zeros(trace.size, np.int64)
    longest = max(LONGEST_DELAY * [1, response.rise * response.step, response.jitter])
    delay_errors = np.sqrt(matcher.covariances[:, DELAY, DELAY])

    def try_shift(rows: Ints, samples: Floats | int, margin: float) -> None:
        """Fit some flashes again in moved windows, and keep that fit if χ² falls by `margin`."""
        moved = np.rint((shift[rows] + samples).clip(-longest, longest)).astype(np.int64)
        again = matcher.read(traces, polarity, trace[rows], start[rows] + moved)[0] @ matcher.whitener
        other = matcher.match(again)
        # The prior on the delay is centred on the flash time, wherever the window lies.
        other.chi2 += ((moved + other.delay) ** 2 - other.delay**2) / response.jitter**2
        better = other.chi2 < match.chi2[rows] - margin
        kept = rows[better]
        match.update(kept, Match(**{name: column[better] for name, column in vars(other).items()}))
        shift[kept], whitened[kept] = moved[better], again[better]

    rise = response.rise * response.step
    for _ in range(REALIGNMENTS):
        rows = np.flatnonzero(abs(match.delay) > max(0.6, LEAST_SHIFT * rise))
        rows = rows[abs(match.delay[rows]) > 2 * delay_errors[match.node[rows]]]
        if not rows.size:
            break
        try_shift(rows, match.delay[rows], margin=-1)
    if rise < SHARP_EDGE and response.jitter > 0.5:
        for samples in (-1, 1, -1, 1):
            try_shift(np.flatnonzero(match.size > 0.5), samples, margin=CLEAR_CHI2)

    is_beyond = match.size > matcher.sizes[-1]
    usual = np.interp(matcher.sizes, np.arange(misfits.size), misfits)[match.node]
    flags |= remove_spoilers(matcher, whitened, match, np.where(is_beyond, np.inf, usual))
    delay = shift + match.delay
    flags[(abs(delay) > longest) & (match.size > 0.5) & ~is_beyond] |= Flag.STRAY.value
    match.size[is_beyond] = np.maximum(matcher.size_by_area(bins[is_beyond]), matcher.sizes[-1])

    widths = np.diff(matcher.edges) * (matcher.edges[1:] <= max(response.onset, matcher.edges[1]))
    baseline = first + bins @ (widths / widths.sum()).astype(np.float32)
    misfit = np.maximum(match.chi2, 0) / matcher.freedom
    gain = np.where(is_beyond, 1, 1 + match.gain)
    return Measured(
        match.size, match.variance, delay, delay_errors[match.node], gain, misfit, baseline, flags
    )
