"""Turn measured sizes into photon numbers, each with the probability that it is right."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..tags import Flag
from .kernels import round_sizes
from .model import FlashCalibration

UNTRUSTED = 0.5  # The highest confidence of a number that the calibration does not vouch for.
WIDTH_BEYOND = 0.08  # The relative error of the area law that extrapolates beyond the resolved peaks.
POOR_FIT = 6  # Standard deviations of χ² from which a flash is flagged.
LEAST_POOR_FIT = 2.0  # The same as a multiple of the usual χ², for when there are many degrees of freedom.


def count_photons(
    model: FlashCalibration, size: Floats, variance: Floats, outliers: float, flags: NDArray[np.uint8]
) -> tuple[Ints, Floats]:
    """Return photon numbers and their confidences, and add `Flag.TOO_BRIGHT` to `flags`.

    Each size has Gaussian errors of the given variance, or with probability `outliers` any value nearby.
    All photon numbers are taken to be equally likely beforehand, so no statistics of the light are assumed.
    """
    number, confidence = np.empty(size.size, np.int64), np.empty(size.size)
    round_sizes(size, variance, outliers, number, confidence)
    beyond = np.flatnonzero(number > model.resolved)
    flags[beyond] |= Flag.TOO_BRIGHT.value
    error = WIDTH_BEYOND * (number[beyond] - model.resolved) * np.sqrt(number[beyond] / model.resolved)
    confidence[beyond] = np.minimum(confidence[beyond], UNTRUSTED / np.hypot(1, 1.25 * error))
    untrusted = flags & (Flag.CLIPPED | Flag.POOR_FIT).value > 0 if model.anchored else slice(None)
    confidence[untrusted] = np.minimum(confidence[untrusted], UNTRUSTED)
    return number, confidence


def flag_poor_fits(misfit: Floats, freedom: float | Floats, flags: NDArray[np.uint8]) -> None:
    """Flag the flashes whose χ², in units of the usual one, is more than noise explains."""
    flags[misfit > np.maximum(1 + POOR_FIT * np.sqrt(2 / freedom), LEAST_POOR_FIT)] |= Flag.POOR_FIT.value
