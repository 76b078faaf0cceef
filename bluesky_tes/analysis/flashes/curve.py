"""Estimate the mean pulse as a function of a flash's size, and the noise around it."""

import numpy as np
from scipy import fft

from ..arrays import Bools, Floats
from .kernels import Singles
from .model import spline_basis

FLASHES_PER_KNOT = 12  # The fewest flashes between two knots.
KNOT_GROWTH = 0.25  # Knots are one photon apart, or this share of the photon number if that is more.
BRIGHTEST_LEFT_OUT = 3  # Flashes above the last knot, so that a few outliers do not stretch the curve.
GROUPS, FLASHES_PER_GROUP = 25, 40  # For figures that vary slowly with the size.
STIFFNESS = 0.3  # Flashes. The weight of the penalty on bending, which only bridges gaps in the data.


def choose_knots(size: Floats, photon: float) -> Floats:
    """Return knots from 0 to the brightest flashes, at least `photon` apart."""
    ordered = np.sort(size)
    top = max(ordered[max(ordered.size - 1 - BRIGHTEST_LEFT_OUT, 0)], photon)
    knots = [0.0]
    while True:
        following = knots[-1] + photon * max(round(KNOT_GROWTH * knots[-1] / photon), 1)
        enough = np.searchsorted(ordered, knots[-1] + photon / 2) + FLASHES_PER_KNOT
        if enough < ordered.size:
            following = max(following, photon * round(ordered[enough] / photon))
        if enough >= ordered.size - FLASHES_PER_KNOT or following > top - photon / 2:
            return np.array([*knots, top])
        knots.append(following)


def fit_pulses(points: Singles, size: Floats, knots: Floats) -> Floats:
    """Return the pulse at each knot, by least squares on flashes of known size, one a row."""
    basis = spline_basis(knots, size)
    normal = basis.T @ basis
    gaps = np.diff(knots)
    bending = np.diff(np.diff(np.eye(knots.size), axis=0) / gaps[:, None], axis=0) * gaps.min()
    normal += STIFFNESS * bending.T @ bending
    normal[0, 0] += FLASHES_PER_KNOT  # Where no flash is empty, the pulse of no light is taken to be flat.
    return np.linalg.solve(normal, (basis.T.astype(np.float32) @ points).astype(float))


def autocovariance(residuals: Floats) -> Floats:
    """Return the autocovariance of rows of noise, each taken about its own mean."""
    points = residuals.shape[1]
    length = fft.next_fast_len(2 * points)
    spectra = fft.rfft(residuals - residuals.mean(axis=1, keepdims=True), length)
    return (
        fft.irfft(np.mean(spectra.real**2 + spectra.imag**2, axis=0, dtype=float), length)[:points] / points
    )


def usual_values(size: Floats, values: Floats, limit: float) -> tuple[Floats, Bools]:
    """Return the median value of unspoiled flashes of each flash's size, and which are within `limit` times it.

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
