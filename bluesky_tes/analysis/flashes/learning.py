"""Calibrate on flashes whose photon numbers are not known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..notes import Note
from ..numba_start import start_numba
from ..template import Template
from ..traces import Traces
from .clusters import WIDEST_PEAK, Peaks, fit_widths, number_peaks
from .curve import autocovariance, choose_knots, fit_pulses, usual_values
from .isolated import Measured, measure_isolated
from .kernels import Singles
from .matching import Matcher
from .model import HISTOGRAM_BIN, FlashCalibration, Response, check_timing, pulse_end, spline_basis
from .survey import Survey, survey

ROUGH_ROUNDS, NUMBERED_ROUNDS = 3, 3  # Rounds of fitting before and after the peaks are numbered.
ROUGH_SCALE, ROUGH_KNOTS = (
    24.0,
    5,
)  # Until then, the brightest flash has this size, and the curve these knots.
NOISE_FLASHES = 3000  # The dimmest flashes, from which the noise is measured.
MISFIT_LIMIT = 4  # Standard deviations of χ² beyond which a flash is left out of the calibration.
POWER_LIMIT = (
    2.5  # The same for the residual's variance, over its usual value. 99 % of slow noise stays below.
)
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
        size = np.where(whole <= peaks.numbers[-1], whole, size)
        # Empty flashes may hold pick-up from the laser's driver, which dark traces lack.
        if np.sum(good & ~found.is_dark & (size == 0)) >= 100:
            good &= ~found.is_dark
        response = _fit_response(found, measured.delay, size, good, photon=1.0)
        measured, good, misfits = _measure(found, response, find_spoilers=True)
    peaks, _ = _number(response, measured, good)
    model = _summarise(found, response, measured, good, misfits, peaks)
    notes = found.notes + _doubts(model, peaks, spoiled=1 - good[~found.is_dark].mean())
    return replace(model, period=period, phase=phase), found.polarity, notes


def _rough_response(found: Survey) -> tuple[Response, Measured, Bools]:
    """Fit a smooth curve through the flashes, starting from their areas."""
    delay = np.zeros(found.is_dark.size)
    points = found.points(delay)
    area = points[:, found.onset : pulse_end(_brightest(points, found.onset))].sum(axis=1, dtype=float)
    good = np.ones(area.size, bool)
    for _ in range(ROUGH_ROUNDS):
        size = area * ROUGH_SCALE / np.quantile(area, 0.999)
        response = _fit_response(
            found, delay, size, good & (size < 1.5 * ROUGH_SCALE), ROUGH_SCALE / ROUGH_KNOTS
        )
        measured, good, _ = _measure(found, response, find_spoilers=False)
        delay, area = measured.delay, _fitted_area(response, measured.size)
    return response, measured, good


def _brightest(points: Singles, onset: int) -> Floats:
    """Return the mean pulse of the brightest twentieth of the flashes."""
    area = points[:, onset:].clip(min=0).sum(axis=1)
    return points[area >= np.quantile(area, 0.95)].mean(axis=0, dtype=float)


def _fit_response(found: Survey, delay: Floats, size: Floats, good: Bools, photon: float) -> Response:
    """Fit the curve and the noise to the good flashes, aligned by their delays. Knots are `photon` apart."""
    shift = np.rint(delay - np.median(delay[size >= np.quantile(size, 0.7)]) * (size > photon / 2))
    points, size = found.points(shift)[good], size[good]
    knots = choose_knots(size, photon)
    basis = spline_basis(knots, size).astype(np.float32)
    residuals = points - basis @ fit_pulses(points, size, knots).astype(np.float32)
    # Stray photons that got into the noise would hide in the whitened χ². In plain volts they stand out.
    quiet = usual_values(size, residuals.var(axis=1), POWER_LIMIT)[1]
    pulses = fit_pulses(points[quiet], size[quiet], knots)
    dim = np.flatnonzero(quiet & (size <= np.quantile(size, 0.5) + photon / 2))
    dim = dim[:: dim.size // NOISE_FLASHES + 1]
    noise = autocovariance(points[dim] - basis[dim] @ pulses)
    noise[0] += found.noise_floor
    return Response(found.step, found.onset, found.rise, knots, pulses, noise)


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
    if find_spoilers:
        measured = measure(misfits)
    return measured, good & (measured.flags == 0), misfits


def _fitted_area(response: Response, size: Floats) -> Floats:
    """Return the area of each fitted pulse. It is nearly linear in energy, and far less noisy than a trace's."""
    sizes = np.linspace(-response.top, 4 * response.top, 2001)
    return np.interp(size, sizes, np.maximum.accumulate(spline_basis(response.knots, sizes) @ response.areas))


def _number(response: Response, measured: Measured, good: Bools) -> tuple[Peaks, Floats]:
    """Number the peaks, and return each flash's size in photons."""
    area = _fitted_area(response, measured.size)
    dim = measured.size <= np.quantile(measured.size, 0.1)
    noise = np.diff(_fitted_area(response, np.array([0, np.sqrt(np.median(measured.variance[dim]))])))[0]
    peaks = number_peaks(area[good & (measured.size < response.top * 1.2)], noise)
    return peaks, peaks.size(area)


def _summarise(
    found: Survey, response: Response, measured: Measured, good: Bools, misfits: Floats, peaks: Peaks
) -> FlashCalibration:
    matcher = Matcher(response, 0, response.points)
    resolved = int(peaks.numbers[-1])
    most = max(misfits.size - 1, resolved + 1)
    variance = np.interp(np.arange(most + 1), matcher.sizes, matcher.size_variances)
    widths, outliers = fit_widths(measured.size[measured.flags == 0], variance, resolved, most)
    while resolved > 1 and widths[resolved] > WIDEST_PEAK:
        resolved -= 1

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
