"""How a detector saturates: its height is compressed, and it remembers the heat that it could not shed."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True)
class Compression:
    """``output = u / (1 + (u / ceiling) ** knee) ** (1 / knee)`` for a heat ``u`` above zero, in volts.

    Attributes
    ----------
    ceiling
        The output that the detector tends to, in volts; infinite for a linear one.
    knee
        The larger, the longer the response stays linear.
    """

    ceiling: float = math.inf
    knee: float = 2.0

    def __post_init__(self) -> None:
        if not (self.ceiling > 0 and 0.5 <= self.knee <= 20):
            raise ValueError(f"the ceiling must be positive and the knee from 0.5 to 20, not {self}")

    def __call__(self, heat: Floats) -> Floats:
        return heat / self._load(heat) ** (1 / self.knee)

    def gain(self, heat: Floats) -> Floats:
        """Return the slope of the response."""
        return self._load(heat) ** (-1 - 1 / self.knee)

    def undo(self, output: Floats) -> Floats:
        """Return the heat that gives an output below the ceiling."""
        return output / self.ratio(output)

    def ratio(self, output: Floats) -> Floats:
        """Return an output over the heat that gives it."""
        return (1 - (np.maximum(output, 0) / self.ceiling) ** self.knee) ** (1 / self.knee)

    def output_at_gain(self, gain: float) -> float:
        """Return the output at which the slope has fallen to `gain`."""
        return float(self.ceiling * (1 - gain ** (self.knee / (self.knee + 1))) ** (1 / self.knee))

    def _load(self, heat: Floats) -> Floats:
        return 1 + (np.maximum(heat, 0) / self.ceiling) ** self.knee


@dataclass(frozen=True)
class Memory:
    """What the detector remembers of its excess ``d = heat - output``.

    ``heat = sum of pulses + feedback * lowpass(d) + slow_feedback * lowpass(d) + edge * highpass(d)``

    A TES is cooled by the fall in its own Joule heating, and that fall is the output. Where the output
    saturates, cooling lags behind, so a bright pulse lasts longer and keeps its area.

    Attributes
    ----------
    feedback, slow_feedback
        Their sum is near 1 under strong electrothermal feedback. The second is for a slow second tail.
    edge
        Positive if bright pulses rise faster than the compression alone makes them, as when the circuit's
        L/R shortens. Negative if they rise slower, as when a filter follows the saturation.
    times
        The time constants of the three one-pole filters, in seconds.
    """

    feedback: float
    slow_feedback: float
    edge: float
    times: tuple[float, float, float]

    def __post_init__(self) -> None:
        if not (abs(self.feedback) <= 3 and abs(self.slow_feedback) <= 3 and -3 <= self.edge <= 1):
            raise ValueError(f"the weights of the memory are out of range: {self}")
        if len(self.times) != 3 or not all(0 < time < math.inf for time in self.times):
            raise ValueError(f"the memory needs three positive times: {self}")

    @property
    def weights(self) -> Floats:
        """The weight of each low-pass filter. The high pass is `edge` times the excess, less the third."""
        return np.array([self.feedback, self.slow_feedback, -self.edge], float)

    def rates(self, step: float) -> Floats:
        """Return the share of the way to its input that each low-pass filter goes in `step` seconds."""
        return -np.expm1(-step / np.array(self.times, float))
