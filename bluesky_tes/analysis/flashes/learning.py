"""Calibrate on flashes whose photon numbers are not known."""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..errors import CalibrationError
from ..notes import Note
from ..numba_start import start_numba
from ..template import Template
from ..traces import Traces
from .clusters import WIDEST_PEAK, Peaks, fit_widths, number_peaks
from .curve import autocovariance, choose_knots, fit_pulses
from .isolated import Measured, measure_isolated
from .kernels import Singles
from .matching import Matcher
from .model import HISTOGRAM_BIN, FlashCalibration, Response, check_timing, pulse_end
from .survey import Survey, survey

ROUGH_ROUNDS, NUMBERED_ROUNDS = 3, 3  # Rounds of fitting before and after the peaks are numbered.
ROUGH_SCALE, ROUGH_KNOTS = 24.0, 5  # Until then, the brightest flash has this size, and the curve these knots.
NOISE_FLASHES = 3000  # The dimmest flashes, from which the noise is measured.
MISFIT_LIMIT = 4  # Standard deviations of χ² beyond which a flash is left out of the calibration.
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
        measured, good, misfits = _measure(found, response, photon=1.0)
    peaks, _ = _number(response, measured, good)
    model = _summarise(found, response, measured, good, misfits, peaks)
    notes = found.notes + _doubts(model, peaks, spoiled=1 - good[~found.is_dark].mean())
    return replace(model, period=period, phase=phase), found.polarity, notes


def _rough_response(found: Survey) -> tuple[Response, Measured, Bools]:
    """Fit a smooth curve through the flashes, starting from their areas."""
    delay = np.zeros(found.is_dark.size)
    points = found.points(delay)
    area = points[:, found.onset : pulse_end(_brightest(points, found.onset))].sum(axis=1, dtype=float)
    size = area * ROUGH_SCALE / np.quantile(area, 0.999)
    photon = ROUGH_SCALE / ROUGH_KNOTS
    good = size < 1.5 * ROUGH_SCALE
    for _ in range(2):  # Stray photons stand out most clearly before the noise is whitened.
        response = _fit_response(found, delay, size, good, photon, points)
        power = np.var(points - response(size).astype(np.float32), axis=1)
        good = power <= _running_quantile(size, power, 0.6)
    for _ in range(ROUGH_ROUNDS):
        response = _fit_response(found, delay, size, good, photon)
        measured, good, _ = _measure(found, response, photon=None)
        delay, size = measured.delay, measured.size
    return response, measured, good


def _brightest(points: Singles, onset: int) -> Floats:
    """Return the mean pulse of the brightest twentieth of the flashes."""
    area = points[:, onset:].clip(min=0).sum(axis=1)
    return points[area >= np.quantile(area, 0.95)].mean(axis=0, dtype=float)


def _fit_response(
    found: Survey, delay: Floats, size: Floats, good: Bools, photon: float, points: Singles | None = None
) -> Response:
    """Fit the curve and the noise to the good flashes, aligned by their delays."""
    shift = np.rint(delay - np.median(delay[size >= np.quantile(size, 0.7)]) * (size > photon / 2))
    points = (found.points(shift) if points is None else points)[good]
    size = size[good]
    knots = choose_knots(size, photon)
    pulses = fit_pulses(points, size, knots)
    response = Response(found.step, found.onset, found.rise, knots, pulses, np.ones(points.shape[1]))
    dim = np.flatnonzero(size <= np.quantile(size, 0.5) + photon / 2)
    dim = dim[:: dim.size // NOISE_FLASHES + 1]
    noise = autocovariance(points[dim] - response(size[dim]))
    noise[0] += found.rounding_variance
    return replace(response, autocovariance=noise)


def _measure(found: Survey, response: Response, photon: float | None) -> tuple[Measured, Bools, Floats]:
    """Place all flashes on the curve. Return them, which are unspoiled, and the usual misfit by number."""
    matcher = Matcher(response, 0, response.points)

    def measure(misfits: Floats) -> Measured:
        parts = [
            measure_isolated(matcher, part.traces, found.polarity, part.trace, part.start, misfits)
            for part in found.parts
        ]
        return Measured(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Measured)[:-1]))

    measured = measure(np.array([1e30]))  # No spoilers are looked for while the usual misfit is unknown.
    numbers = np.arange(int(matcher.sizes[-1]) + 2)
    scatter = np.sqrt(2 / matcher.freedom)
    # The lower quartile is not moved much even if half of the flashes are spoiled.
    usual = _running_quantile(measured.size, measured.misfit, 0.25) / max(1 - 0.7 * scatter, 0.3)
    order = np.argsort(measured.size)
    misfits = np.maximum(np.interp(numbers, measured.size[order], usual[order]), 1e-3)
    good = measured.misfit < usual * (1 + MISFIT_LIMIT * scatter)
    if photon is not None:
        measured = measure(misfits)
    return measured, good & (measured.flags == 0), misfits


def _running_quantile(size: Floats, values: Floats, quantile: float) -> Floats:
    """Return, for each flash, a quantile of the values of flashes of about its size."""
    order = np.argsort(size)
    cuts = np.searchsorted(size[order], np.linspace(0, np.quantile(size, 0.999), 25)[1:] ** 1.0)
    groups, first = [], 0
    for cut in cuts:  # Groups of equal range in size, joined until each has enough flashes.
        if min(cut - first, size.size - cut) >= 40:
            groups.append(order[first:cut])
            first = cut
    groups.append(order[first:])
    centres = [np.median(size[group]) for group in groups]
    return np.interp(size, centres, [np.quantile(values[group], quantile) for group in groups])


def _number(response: Response, measured: Measured, good: Bools) -> tuple[Peaks, Floats]:
    """Number the peaks, and return each flash's size in photons.

    The area of the fitted pulse has far less noise than that of the trace, and is nearly linear in energy.
    """
    sizes = np.linspace(-response.top, 4 * response.top, 2001)
    areas = (response(sizes) - response.pulses[0]) @ response.area_weights
    area = np.interp(measured.size, sizes, np.maximum.accumulate(areas))
    slope = response.slope(0.0) @ response.area_weights
    dim = measured.size <= np.quantile(measured.size, 0.1)
    noise = abs(slope) * np.sqrt(np.median(measured.variance[dim]))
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
        template, response, float(first_point + edge * point), resolved, peaks.anchored,
        widths, misfits, outliers, histogram,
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
