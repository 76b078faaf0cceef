"""The detector's gain: the height of its pulses over their height at calibration."""

import math
from typing import NamedTuple

import numpy as np

from .tags import Tags

LEAST_PHOTONS = 30


class Gain(NamedTuple):
    """A measured gain and its standard deviation; both are NaN if there were too few photons."""

    value: float
    error: float


def measure_gain(tags: Tags) -> Gain:
    """Measure the gain from the amplitudes of the tags."""
    amplitudes = tags.amplitude[tags.is_live]
    if amplitudes.size < LEAST_PHOTONS:
        return Gain(math.nan, math.nan)
    return Gain(float(amplitudes.mean()), float(amplitudes.std() / np.sqrt(amplitudes.size)))
