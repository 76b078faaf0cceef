"""Judge the sizes of a train's flashes by how far they lie from whole numbers.

A calibration on single flashes cannot show how well its model holds in a train. The train itself does.
"""

import numpy as np

from ..arrays import Bools, Floats

LEAST_FLASHES = 200  # For a correction.
MOST_FLASHES = 20_000
LIKELY_ERROR = 0.05  # Photons. The prior on each term of the correction, at a typical flash.
FACTORS = np.geomspace(0.5, 200, 40)  # Of the predicted variance.
OUTLIERS = np.geomspace(1e-4, 0.3, 8)


def correct_sizes(size: Floats, heat: Floats, variance: Floats, counted: Bools) -> Floats:
    """Remove the part of the error that is a smooth function of the size and of the heat before the flash."""
    if counted.sum() < LEAST_FLASHES:
        return size
    rows = np.flatnonzero(counted)[:MOST_FLASHES]
    sample, warmth = size[rows], heat[rows]
    number = np.rint(sample).clip(min=0)
    prior = np.diag((np.sqrt(np.mean(_terms(number, warmth) ** 2, axis=0)) / LIKELY_ERROR) ** 2 + 1)
    coefficients = np.zeros(len(prior))
    # Dim flashes are surely rounded rightly. They correct the brighter ones, which join in step by step.
    for limit in np.repeat(np.quantile(sample + warmth, [0.3, 0.5, 0.7, 0.85, 0.95, 1]), 2):
        corrected = sample - _terms(number, warmth) @ coefficients
        number = np.rint(corrected).clip(min=0)
        weight = np.cos(np.pi * (corrected - number).clip(-0.5, 0.5)) ** 2 / (variance[rows] + 0.01)
        terms = _terms(number, warmth)
        weighted = terms.T * (weight * (sample + warmth <= limit))
        coefficients = np.linalg.solve(weighted @ terms + prior, weighted @ (sample - number))
    return size - _terms(size.clip(0, number.max()), heat) @ coefficients


def _terms(number: Floats, heat: Floats) -> Floats:
    return np.column_stack([np.ones(number.size), heat, number, number * heat, number**2, heat**2])


def fit_errors(size: Floats, variance: Floats) -> tuple[float, float]:
    """Return the most likely factor on the predicted variances, and share of outliers."""
    rows = slice(None, None, size.size // 2000 + 1)
    distance = size[rows] - np.rint(size[rows])
    spread = FACTORS[:, None] * variance[rows]
    peaks = sum(np.exp(-((distance - away) ** 2) / (2 * spread)) for away in range(-2, 3))
    density = np.where(spread > 0.4, 1, peaks / np.sqrt(2 * np.pi * spread))
    likelihood = np.log((1 - OUTLIERS[:, None, None]) * density + OUTLIERS[:, None, None]).sum(axis=2)
    likelihood -= np.log(FACTORS / 2) ** 2 / 8  # A weak prior, which decides where there are few flashes.
    outliers, factor = np.unravel_index(np.argmax(likelihood), likelihood.shape)
    return float(FACTORS[factor]), float(OUTLIERS[outliers])
