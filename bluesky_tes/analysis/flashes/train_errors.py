"""Judge the sizes of a train's flashes by how far they lie from whole numbers.

A calibration on single flashes cannot show how well its model holds in a train. The train itself does.
"""

import numpy as np

from ..arrays import Bools, Floats

LEAST_FLASHES = 200  # For a correction.
MOST_FLASHES = 20_000
FACTORS = np.geomspace(0.5, 200, 40)  # Of the predicted variance.
OUTLIERS = np.geomspace(1e-4, 0.3, 8)


def correct_sizes(size: Floats, heat: Floats, variance: Floats, counted: Bools) -> Floats:
    """Remove the part of the error that is a smooth function of the size and of the heat before the flash."""
    if counted.sum() < LEAST_FLASHES:
        return size
    terms = np.column_stack([np.ones(size.size), heat, size, size * heat, size**2, heat**2])
    rows = np.flatnonzero(counted)[:MOST_FLASHES]
    sample, scale = terms[rows], np.sqrt(np.mean(terms[rows] ** 2, axis=0)) + 1e-9
    coefficients = np.zeros(terms.shape[1])
    # Dim flashes are surely rounded rightly. They correct the brighter ones, which join in step by step.
    for limit in np.repeat(np.quantile(size[rows] + heat[rows], [0.3, 0.5, 0.7, 0.85, 0.95, 1]), 2):
        corrected = size[rows] - sample @ coefficients
        number = np.rint(corrected).clip(min=0)
        weight = np.cos(np.pi * (corrected - number).clip(-0.5, 0.5)) ** 2 / (variance[rows] + 0.01)
        weighted = sample.T * (weight * (size[rows] + heat[rows] <= limit))
        coefficients = np.linalg.solve(
            weighted @ sample + np.diag((scale / 0.05) ** 2), weighted @ (size[rows] - number)
        )
    return size - terms @ coefficients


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
