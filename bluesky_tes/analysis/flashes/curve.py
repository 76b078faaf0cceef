"""Estimate the mean pulse as a function of a flash's size, and the noise around it."""

import numpy as np
from scipy import fft, linalg, ndimage, stats

from ..arrays import Bools, Floats
from .kernels import Singles
from .model import Response, spline_basis

FLASHES_PER_KNOT = 15  # The fewest flashes between two knots.
KNOT_GROWTH = 0.25  # Knots are one photon apart, or this share of the photon number if that is more.
BRIGHTEST_LEFT_OUT = 3  # Flashes above the last knot, so that a few outliers do not stretch the curve.
GROUPS, FLASHES_PER_GROUP = 25, 40  # For figures that vary slowly with the size.
WIENER_SPAN = 7  # Frequencies over which the power of a mode is averaged.
WIENER_MARGIN = 2.0  # Times the noise. A mode with less power is dropped.
STIFFNESS = 1.0  # Flashes. The weight of the penalty on bending, which only bridges gaps in the data.


def choose_knots(size: Floats, spacing: float) -> Floats:
    """Return knots from 0 to the brightest flashes, at least `spacing` apart."""
    ordered = np.sort(size)
    top = max(ordered[max(ordered.size - 1 - BRIGHTEST_LEFT_OUT, 0)], spacing)
    knots = [0.0]
    while True:
        following = knots[-1] + spacing * max(round(KNOT_GROWTH * knots[-1] / spacing), 1)
        enough = np.searchsorted(ordered, knots[-1] + spacing / 2) + FLASHES_PER_KNOT
        if enough < ordered.size:
            following = max(following, spacing * round(ordered[enough] / spacing))
        if enough >= ordered.size - FLASHES_PER_KNOT or following > top - spacing / 2:
            return np.array([*knots, top])
        knots.append(following)


def fit_pulses(points: Singles, size: Floats, knots: Floats, onset: int) -> Floats:
    """Return the pulse at each knot, by least squares on flashes of known size, one a row.

    Knots with few flashes would be noisy. So the result is split into modes, by frequency in time and by
    how much it bends with the size, and each mode is damped by the share of noise in it (a Wiener filter).
    """
    basis = spline_basis(knots, size)
    normal = basis.T @ basis
    gaps = np.diff(knots)
    bending = np.diff(np.diff(np.eye(knots.size), axis=0) / gaps[:, None], axis=0) * gaps.min()
    bending = bending.T @ bending
    normal += STIFFNESS * bending
    normal[0, 0] += FLASHES_PER_KNOT  # Where no flash is empty, the pulse of no light is taken to be flat.
    modes = linalg.eigh(bending, normal)[1]  # Scaled so that each mode has the noise of one flash.
    amounts = modes.T @ (basis.T.astype(np.float32) @ points)
    some = slice(None, None, len(points) // 500 + 1)
    noise = np.median(fft.dct(points[some] - basis[some] @ modes @ amounts) ** 2, axis=0) / stats.chi2.median(
        1
    )
    spectra = fft.dct(amounts)
    power = ndimage.uniform_filter1d(spectra**2 / (noise + 1e-300), WIENER_SPAN)
    pulses = modes @ fft.idct(spectra * (1 - WIENER_MARGIN / power.clip(min=WIENER_MARGIN)))
    return pulses - pulses[:, :onset].mean(axis=1, keepdims=True)


def fitted_area(response: Response, size: Floats) -> Floats:
    """Return the area of each fitted pulse. It is nearly linear in energy, and far less noisy than a trace's.

    A pulse is summed until it has fallen to a quarter of its height, and the rest is taken to decay as a dim
    pulse does. So the baseline, ringing and an undershoot matter little.
    """
    pulses = np.vstack([response.pulses, response(max(response.knots[1], response.top / 10))])
    pulses = pulses[:, response.onset :]
    heights = pulses.max(axis=1).clip(min=1e-30)

    def above(share: float) -> Floats:
        return np.cumsum(pulses - share * heights[:, None], axis=1).max(axis=1)

    def fall_time(share: float) -> Floats:
        return (above(share - 0.08) - above(share + 0.08)) / (0.16 * heights)

    decay = (fall_time(0.25) - fall_time(0.5))[-1] / np.log(2)
    areas = (above(0.25) + 0.25 * heights * (fall_time(0.25) + decay))[:-1]
    sizes = np.linspace(-response.top, 4 * response.top, 2001)
    return np.interp(size, sizes, np.maximum.accumulate(spline_basis(response.knots, sizes) @ areas))


def autocovariance(residuals: Floats) -> Floats:
    """Return the autocovariance of rows of noise, each taken about its own mean.

    In a short window, strong slow noise leaks into the whole spectrum. So it is filtered out before the
    spectrum is estimated, and put back afterwards.
    """
    points = residuals.shape[1]
    residuals = residuals - residuals.mean(axis=1, keepdims=True)
    memory = np.clip(
        np.sum(residuals[:, 1:] * residuals[:, :-1]) / max(np.sum(residuals**2), 1e-300), 0, 0.98
    )
    flattened = residuals[:, 1:] - memory * residuals[:, :-1]
    length = 2 * fft.next_fast_len(points + 200)
    spectrum = np.mean(abs(fft.rfft(flattened, length)) ** 2, axis=0) / (points - 1)
    return fft.irfft(spectrum / abs(fft.rfft([1, -memory], length)) ** 2, length)[:points]


def usual_values(size: Floats, values: Floats, limit: float) -> tuple[Floats, Bools]:
    """Return the usual (median) value at each flash's size, and which values are within `limit` times it.

    Spoiled flashes have high values, and may be the majority. So the estimate grows from the lowest quarter.
    """
    order = np.argsort(size)
    cuts = [0]
    for cut in np.searchsorted(size[order], np.linspace(0, np.quantile(size, 0.999), GROUPS)[1:]):
        if min(cut - cuts[-1], size.size - cut) >= FLASHES_PER_GROUP:
            cuts.append(cut)
    centres, medians = [], []
    for group in np.split(order, cuts[1:]):
        ordered = np.sort(values[group])
        median = ordered[ordered.size // 8]
        for _ in range(6):
            median = ordered[np.searchsorted(ordered, limit * median, "right") // 2]
        centres.append(size[group[group.size // 2]])
        medians.append(median)
    usual = np.interp(size, centres, medians)
    return usual, values <= limit * usual
