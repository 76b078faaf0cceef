"""The detector's response to one photon."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Template:
    """One photon's pulse above the baseline.

    A tag's time is the moment that corresponds to ``time == 0``, which calibration puts on the
    steepest part of the rising edge. Calibrations hold the pulse positive, whatever the detector's polarity.

    Parameters
    ----------
    time
        Increasing seconds.
    volts
        The mean pulse.
    spread
        The standard deviation of the averaged traces about the mean, in volts, if known.

    Raises
    ------
    ValueError
        If there are too few points, or the times and voltages do not describe a pulse.
    """

    time: Floats
    volts: Floats
    spread: Floats | None = None

    def __post_init__(self) -> None:
        if self.time.ndim != 1 or self.time.shape != self.volts.shape or self.time.size < 8:
            raise ValueError("a template needs one voltage for each time, and at least 8 of them")
        if not (np.isfinite(self.volts).all() and (np.diff(self.time) > 0).all()):
            raise ValueError("a template needs finite voltages at increasing times")

    def __call__(self, time: Floats) -> Floats:
        """Return the pulse at any times; it is zero outside the tabulated ones."""
        return np.interp(time, self.time, self.volts, left=0, right=0)

    def __repr__(self) -> str:
        return (
            f"Template(height={self.height * 1e3:.3g} mV, rise_time={self.rise_time * 1e9:.0f} ns, "
            f"decay_time={self.decay_time * 1e9:.0f} ns)"
        )

    @cached_property
    def height(self) -> float:
        """Volts at the peak."""
        return float(self.volts[self._peak])

    @cached_property
    def rise_time(self) -> float:
        """Seconds from 10 % to 90 % of the height."""
        return self._crossing(0.9, -1) - self._crossing(0.1, -1)

    @cached_property
    def decay_time(self) -> float:
        """Seconds from the peak to 1/e of the height."""
        return self._crossing(math.exp(-1), +1) - float(self.time[self._peak])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the pulse and its spread, by default in a new figure.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from .plots.calibration import plot_template

        return plot_template(self, ax)

    @cached_property
    def _peak(self) -> int:
        return int(np.abs(self.volts).argmax())

    def _crossing(self, fraction: float, direction: int) -> float:
        """Walk away from the peak to where the pulse first falls to `fraction` of its height."""
        time = self.time[self._peak :: direction]
        level = self.volts[self._peak :: direction] / self.height
        below = np.flatnonzero(level <= fraction)
        if not below.size:
            return float("nan")
        pair = [below[0], below[0] - 1]
        return float(np.interp(fraction, level[pair], time[pair]))
