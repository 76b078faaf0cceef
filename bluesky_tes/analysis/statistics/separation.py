"""How well the fitted separation of photon pairs matches the delay between two laser flashes."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from ..arrays import Floats
from ..tags import Tags
from .checks import require_tags, require_within_trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Separations:
    """The traces with exactly two photons, at one delay. All times are in seconds.

    Attributes
    ----------
    delay
        The set time between the flashes.
    separations
        The fitted time between the two photons of each such trace.
    """

    delay: float
    separations: Floats

    def __repr__(self) -> str:
        return (
            f"Separations(delay={self.delay * 1e9:.4g} ns, bias={self.bias * 1e9:.1f} ns, "
            f"spread={self.spread * 1e9:.1f} ns, {self.pairs} pairs)"
        )

    @property
    def errors(self) -> Floats:
        """Separation minus delay, where that is within half the delay: one photon from each flash."""
        errors = self.separations - self.delay
        return errors[np.abs(errors) < self.delay / 2]

    @property
    def pairs(self) -> int:
        """The number of `errors`."""
        return len(self.errors)

    @property
    def bias(self) -> float:
        """The mean of `errors`; NaN if there are none."""
        return float(self.errors.mean()) if self.pairs else math.nan

    @property
    def spread(self) -> float:
        """The standard deviation of `errors`; NaN if there are fewer than two."""
        return float(self.errors.std(ddof=1)) if self.pairs > 1 else math.nan

    @property
    def core_spread(self) -> float:
        """`spread` by the median absolute deviation, which a few slowly rising pulses do not widen."""
        return float(stats.median_abs_deviation(self.errors, scale="normal")) if self.pairs > 1 else math.nan

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the errors above their delay. Use the same axes again to add more delays.

        Parameters
        ----------
        ax
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.
        """
        from ..plots.statistics import plot_separations

        return plot_separations(self, ax)


def separation_statistics(tags: Tags, delay: float) -> Separations:
    """Compare the separation of the photons in two-photon traces with the delay of a pulse pair.

    Parameters
    ----------
    tags
        Photons from traces that each hold one pair of flashes.
    delay
        Seconds between the flashes.

    Returns
    -------
    Separations
        The fitted separations, with their bias and spread.

    Raises
    ------
    ValueError
        If the delay is negative or longer than a trace.
    TypeError
        If something other than `Tags` is given.
    """
    require_tags(tags, "separation_statistics")
    if not 0 <= delay < math.inf:
        raise ValueError(f"the delay must be zero or more seconds, not {delay}")
    require_within_trace("delay", delay, tags)
    return pair_separations(tags, delay)


def pair_separations(tags: Tags, delay: float) -> Separations:
    """Return `separation_statistics` without its checks, so that one bad point does not stop a scan."""
    times = tags.time[tags.photons_per_trace[tags.trace] == 2]
    return Separations(float(delay), times[1::2] - times[::2])
