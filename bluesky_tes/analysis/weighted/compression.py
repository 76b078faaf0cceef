"""The detector's sub-linear response to many photons at once."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True)
class Compression:
    """``output = x / (1 + (x / ceiling) ** knee) ** (1 / knee)`` for a sum of pulses ``x`` above zero.

    Attributes
    ----------
    ceiling
        The output that the detector tends to, in volts; infinite for a linear one.
    knee
        The larger, the longer the response stays linear.
    """

    ceiling: float = math.inf
    knee: float = 2.0

    def __call__(self, linear: Floats) -> Floats:
        return linear / self._load(linear) ** (1 / self.knee)

    def gain(self, linear: Floats) -> Floats:
        """Return the slope of the response."""
        return self._load(linear) ** (-1 - 1 / self.knee)

    def undo(self, output: Floats) -> Floats:
        """Return the sum of pulses that gives an output below the ceiling."""
        return output / (1 - (np.maximum(output, 0) / self.ceiling) ** self.knee) ** (1 / self.knee)

    def output_at_gain(self, gain: float) -> float:
        """Return the output at which the slope has fallen to `gain`."""
        return float(self.ceiling * (1 - gain ** (self.knee / (self.knee + 1))) ** (1 / self.knee))

    def _load(self, linear: Floats) -> Floats:
        return 1 + (np.maximum(linear, 0) / self.ceiling) ** self.knee
