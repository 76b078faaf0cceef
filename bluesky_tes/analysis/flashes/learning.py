"""Calibrate on flashes whose photon numbers are not known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from ..arrays import Bools, Floats, Ints
from ..notes import Note
from ..numba_start import start_numba
from ..template import Template
from ..traces import Traces
from .clusters import WIDEST_PEAK, Peaks, fit_widths, number_peaks
from .curve import autocovariance, choose_knots, fit_pulses, fitted_area, usual_values
from .isolated import Measured, measure_isolated
from .matching import Matcher
from .model import HISTOGRAM_BIN, FlashCalibration, Response, check_timing, spline_basis
from .survey import Survey, survey

ROUGH_ROUNDS, NUMBERED_ROUNDS = 4, 3  # Rounds of fitting before and after the peaks are numbered.
ROUGH_SCALE = 24.0  # Until then, the brightest flash has this size.
FEWEST_KNOTS, MOST_KNOTS, KNOT_NOISES = 5, 16, 6  # Over that range, and their spacing in standard deviations.
LEAST_JITTER = 0.08  # Rise times. This much is always allowed for, in case the timing changes later.
BASELINE_LIMIT = 3.5  # Standard deviations. A flash whose baseline is further off sits on an earlier pulse.
NOISE_FLASHES = 3000  # The dimmest flashes, from which the noise is measured.
MISFIT_LIMIT = 4  # Standard deviations of χ² beyond which a flash is left out of the calibration.
POWER_LIMIT = 2.2  # The same for the residual's variance, over its usual value. It keeps 98 % of slow noise.
BRIGHT_FLASHES, BRIGHT_MISFIT = 30, 0.1  # The brightest flashes stay, if less than this share is unexplained.
SPOILED_NOTEWORTHY = 0.5  # The share of flashes left out from which a note is given.


def calibrate(
    inputs: Sequence[Traces],
    *,
    dark: Traces | None = None,
    polarity: int | None = None,
    period: float | None = None,
    phase: float | None = None,
) -> tuple[FlashCalibration, int, list[Note]]:
    """Return the calibration of the flashes method, the polarity, and any doubts.

    The pulses lie near one curve. Fitting the curve to the flashes alternates with placing the flashes on
    the curve. The curve is first parametrised by area, and then by the number of each peak along it.
    """
    check_timing(period, phase)
    start_numba()
    found = survey(inputs, dark, polarity, period)
    response, measured, good = _rough_response(found)
    for _ in range(NUMBERED_ROUNDS):
        peaks, size = _number(response, measured, good)
        whole = np.rint(size).clip(min=0)
        size = np.where(whole <= peaks.resolved, whole, size)
        # Empty flashes may hold pick-up from the laser's driver, which dark traces lack.
        if np.sum(good & ~found.is_dark & (size == 0)) >= 100:
            good &= ~found.is_dark
        response = _fit_response(found, measured, size, good, spacing=1.0)
        measured, good, misfits = _measure(found, response, find_spoilers=True)
    peaks, _ = _number(response, measured, good)
    model = _summarise(found, response, measured, good, misfits, peaks)
    notes = found.notes + _doubts(model, peaks, spoiled=1 - good[~found.is_dark].mean())
    return replace(model, period=period, phase=phase), found.polarity, notes


def _rough_response(found: Survey) -> tuple[Response, Measured, Bools]:
    """Fit a smooth curve through the flashes, starting from their overlap with the mean pulse."""
    measured = Measured.uncounted(found.is_dark.size)
    measured.delay_error[:] = max(1.5, 0.25 * found.rise * found.step)  # The most jitter that is expected.
    points = found.points(measured.delay)
    mean, area = points.mean(axis=0).clip(min=0), points.clip(min=0).sum(axis=1)
    bright = points[area >= np.quantile(area, 0.95)].mean(axis=0).clip(min=0)
    area = points @ (mean / mean.max() + 0.2 * bright / bright.max()).astype(np.float32)
    good, spacing = np.ones(area.size, bool), ROUGH_SCALE / FEWEST_KNOTS
    for _ in range(ROUGH_ROUNDS):
        size = area * ROUGH_SCALE / np.quantile(area, 0.999).astype(float)
        response = _fit_response(found, measured, size, good & (size < 1.5 * ROUGH_SCALE), spacing)
        measured, good, _ = _measure(found, response, find_spoilers=False)
        area = fitted_area(response, measured.size)
        # Knots that were much closer than the noise would bend the curve to follow the noise.
        noise = np.sqrt(np.median(measured.variance))
        spacing = np.clip(KNOT_NOISES * noise, ROUGH_SCALE / MOST_KNOTS, ROUGH_SCALE / FEWEST_KNOTS)
    return response, measured, good


def _fit_response(found: Survey, measured: Measured, size: Floats, good: Bools, spacing: float) -> Response:
    """Fit the curve and the noise to the good flashes, aligned by their delays. Knots are `spacing` apart."""
    lit = good & (size > min(spacing / 2, np.quantile(size[good], 0.9)))
    delay = measured.delay - np.median(measured.delay[lit]) * lit
    jitter = np.sqrt(np.mean(delay[lit] ** 2 + measured.delay_error[lit] ** 2))
    # The curve is least sure at its bright end. If it could reject flashes there, it would shrink each round.
    is_bright = size >= np.sort(size)[-min(BRIGHT_FLASHES, size.size // 20)]
    used = good | is_bright
    points, size, is_bright = found.points(np.rint(delay))[used], size[used], is_bright[used]
    knots = choose_knots(size, spacing)
    fitted = spline_basis(knots, size).astype(np.float32) @ fit_pulses(
        points, size, knots, found.onset
    ).astype(np.float32)
    power = np.var(points - fitted, axis=1)
    # Stray photons that got into the noise would hide in the whitened χ². In plain volts they stand out.
    quiet = usual_values(size, power, POWER_LIMIT)[1] | is_bright & (
        power < BRIGHT_MISFIT * points.var(axis=1)
    )
    points, size = points[quiet], size[quiet]
    knots = choose_knots(size, spacing)
    pulses = fit_pulses(points, size, knots, found.onset)
    dim = np.flatnonzero(size <= np.quantile(size, 0.8) + spacing / 2)
    dim = dim[:: dim.size // NOISE_FLASHES + 1]
    noise = autocovariance(points[dim] - spline_basis(knots, size[dim]) @ pulses)
    noise[0] += found.noise_floor
    jitter = max(jitter, LEAST_JITTER * found.rise * found.step, 0.3)
    return Response(found.step, found.onset, found.rise, knots, pulses, noise, float(jitter))


def _measure(found: Survey, response: Response, find_spoilers: bool) -> tuple[Measured, Bools, Floats]:
    """Place all flashes on the curve. Return them, which are unspoiled, and the usual misfit by number."""
    matcher = Matcher(response, 0, response.points)

    def measure(misfits: Floats) -> Measured:
        result, first = Measured.uncounted(found.is_dark.size), 0
        for traces, trace, start, _ in found.parts:
            rows = slice(first, first := first + trace.size)
            result.update(rows, measure_isolated(matcher, traces, found.polarity, trace, start, misfits))
        return result

    measured = measure(np.array([1e30]))  # No spoilers are looked for while the usual misfit is unknown.
    usual, good = usual_values(
        measured.size, measured.misfit, 1 + MISFIT_LIMIT * np.sqrt(2 / matcher.freedom)
    )
    order = np.argsort(measured.size)
    numbers = np.arange(int(matcher.sizes[-1]) + 2)
    misfits = np.maximum(np.interp(numbers, measured.size[order], usual[order]), 1e-3)
    for rows in np.split(np.arange(good.size), np.cumsum([part.trace.size for part in found.parts[:-1]])):
        level = measured.baseline[rows] - np.median(measured.baseline[rows])
        spread = stats.median_abs_deviation(level, scale="normal") + np.sqrt(response.autocovariance[0]) / 4
        good[rows] &= abs(level) < BASELINE_LIMIT * spread
    if find_spoilers:
        measured = measure(misfits)
    return measured, good & (measured.flags == 0), misfits


def _number(response: Response, measured: Measured, good: Bools) -> tuple[Peaks, Floats]:
    """Number the peaks, and return each flash's size in photons."""
    area = fitted_area(response, measured.size)
    dim = measured.size <= np.quantile(measured.size, 0.1)
    noise = np.diff(fitted_area(response, np.array([0, np.sqrt(np.median(measured.variance[dim]))])))[0]
    peaks = number_peaks(area[good & (measured.size < response.top * 1.2)], noise)
    return peaks, peaks.size(area)


def _summarise(
    found: Survey, response: Response, measured: Measured, good: Bools, misfits: Floats, peaks: Peaks
) -> FlashCalibration:
    matcher = Matcher(response, 0, response.points)
    resolved = peaks.resolved
    most = max(misfits.size - 1, resolved + 1)
    variance = np.interp(np.arange(most + 1), matcher.sizes, matcher.size_variances)
    widths, outliers = fit_widths(measured.size[measured.flags == 0], variance, resolved, most)
    is_sharp = np.logical_and.accumulate(widths[1 : resolved + 1] <= WIDEST_PEAK)
    resolved = max(int(is_sharp.sum()), 1)

    single = response(1.0) - response.pulses[0]
    edge = _steepest(single, response)
    point = found.step * found.sample_interval
    template = Template((np.arange(response.points) - edge) * point, single)
    first_point = (found.parts[0].start[0] + (found.step - 1) / 2) * found.sample_interval
    bins = np.rint((measured.size[~found.is_dark] + 1) / HISTOGRAM_BIN - 0.5).astype(np.int64)
    histogram: Ints = np.bincount(bins[(bins >= 0) & (bins < (most + 1) / HISTOGRAM_BIN)])
    misfits = np.interp(np.arange(most + 1), np.arange(misfits.size), misfits)
    return FlashCalibration(
        template, response, float(first_point + edge * point), float(np.median(measured.baseline)),
        resolved, peaks.anchored, widths, misfits, outliers, histogram,
    )  # fmt: skip


def _steepest(pulse: Floats, response: Response) -> float:
    """Return the point at which the rising edge is steepest, as the centre of its steep part."""
    stop = min(response.onset + round(4 * response.rise) + 1, response.points)
    steps = np.diff(pulse[:stop])
    steep = (steps - steps.max() / 2).clip(min=0)
    return float(steep @ (np.arange(steps.size) + 0.5) / steep.sum())


def _doubts(model: FlashCalibration, peaks: Peaks, spoiled: float) -> list[Note]:
    notes = []
    if not model.anchored:
        text = (
            "photon numbers are not anchored: no input shows both the empty and the one-photon peak. "
            f"The lowest lit peak is taken to be {peaks.numbers[1]}, judged by the pulse area. "
            "Add dark traces and flashes of about one photon"
        )
        notes.append(Note("not_anchored", text))
    if spoiled > SPOILED_NOTEWORTHY:
        text = f"{spoiled:.0%} of the calibration's flashes are spoiled by stray light or glitches"
        notes.append(Note("spoiled_calibration", text))
    return notes
