"""A standard deviation that outliers do not move."""

import numpy as np
from scipy import special

from ..arrays import Floats


def robust_deviation(values: Floats) -> float:
    return float(np.median(np.abs(values - np.median(values))) / special.ndtri(0.75))
