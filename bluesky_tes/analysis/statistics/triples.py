"""The third-order correlation."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numba
import numpy as np

from ..arrays import Floats, Ints
from ..notes import code_of, warn_of
from ..tags import Tags
from .checks import MAX_BINS, bin_count, long_lag_notes, require_tags, require_within_trace
from .curve import uncorrected_curve
from .doubts import doubts_about
from .groups import GROUPS, Grouped, Photons, Windows
from .pairs import tally_pairs
from .pulsed_warning import arrival_profile, pulsed_notes
from .steadiness import exposure, unsteady_notes
from .tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STEPS = 4  # Points along each side of a bin at which the exposure near a gap is evaluated.


@dataclass(frozen=True, eq=False, repr=False)
class G3:
    """The third-order correlation. Entry ``[i, j]`` is for photons at t, t + lag[i] and t + lag[i] + lag[j].

    Attributes
    ----------
    lag
        Seconds at the centres of the bins, along either axis.
    g3, error
        The correlation and one standard deviation of it; NaN at lags that no live window spans.
    triples, expected
        Triples counted, and triples that uncorrelated light would have given.
    bin_width
        Seconds.
    notes
        Reasons for doubt.
    """

    lag: Floats
    g3: Floats
    error: Floats
    triples: Ints
    expected: Floats
    bin_width: float
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        value = f"g3(0, 0) = {self.g3[0, 0]:.3f} ± {self.error[0, 0]:.3f}"
        if any(code_of(note) == "pulsed" for note in self.notes):
            value = "no g3(0, 0), as the light is pulsed"
        return (
            f"G3({value}, {self.triples.sum()} triples in "
            f"{len(self.lag)} × {len(self.lag)} bins of {self.bin_width * 1e9:.4g} ns)"
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw g3 as a map over both lags.

        Parameters
        ----------
        ax
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.
        """
        from ..plots.statistics import plot_g3

        return plot_g3(self, ax)


def g3(tags: Tags, *, bin_width: float = 100e-9, max_lag: float = 1e-6) -> G3:
    """Measure the third-order correlation of continuous light, from all triples of live tags in a trace.

    Normalisation and errors are those of `g2`. Short lags are not corrected, so keep the bins wider than
    the `G2.resolution` of the same tags.

    Parameters
    ----------
    tags
        Photons of one run.
    bin_width, max_lag
        Seconds, for the lag from the first photon to the second and from the second to the third.

    Returns
    -------
    G3
        The correlation with its errors.

    Raises
    ------
    ValueError
        If the bins make no sense, or one is longer than a trace.
    TypeError
        If something other than `Tags` is given.

    Warns
    -----
    AnalysisWarning
        For each of the result's notes.
    """
    require_tags(tags, "g3")
    bins = bin_count(bin_width, max_lag, limit=math.isqrt(MAX_BINS))
    require_within_trace("bin_width", bin_width, tags)
    grouped = Grouped.of(tags, 2 * bins * bin_width)
    tally = Tally(
        _count_triples(grouped.photons, bin_width, bins).reshape(GROUPS, -1),
        _triple_exposure(grouped.windows, bin_width, bins).reshape(GROUPS, -1),
        np.column_stack(3 * [grouped.counts]),
        np.column_stack(3 * [grouped.live_time]),
        grouped.blocks,
    )
    pairs = uncorrected_curve(tally_pairs(grouped, grouped, bin_width, bins), bin_width, tags.method)
    pulsed = pulsed_notes(arrival_profile(grouped, tags.trace_duration), pairs)
    notes = pulsed + tally.notes + unsteady_notes(exposure(tags))
    notes += long_lag_notes(max_lag, tags.trace_duration) + doubts_about(tags)
    warn_of(notes)
    ratio, error, expected = (
        column.reshape(bins, bins) for column in (tally.ratio, tally.error(tally.deviations), tally.expected)
    )
    return G3(pairs.lag, ratio, error, tally.observed.reshape(bins, bins), expected, bin_width, notes)


@numba.njit(cache=True, nogil=True)
def _count_triples(photons: Photons, width: float, bins: int) -> Ints:
    """Histogram the lags before and after each photon, by that middle photon's group."""
    trace, time, group = photons
    hits = np.zeros((GROUPS, bins, bins), np.int64)
    for middle in range(time.size):
        for first in range(middle - 1, -1, -1):
            before = (time[middle] - time[first]) / width
            if trace[first] != trace[middle] or not 0 <= before < bins:
                break
            for last in range(middle + 1, time.size):
                after = (time[last] - time[middle]) / width
                if trace[last] != trace[middle] or not 0 <= after < bins:
                    break
                hits[group[middle], int(before), int(after)] += 1
    return hits


@numba.njit(cache=True, nogil=True)
def _triple_exposure(windows: Windows, width: float, bins: int) -> Floats:
    """Integrate over each bin the time that is live, and is live one lag before and another lag after."""
    trace, start, stop, group = windows
    reach = bins * width
    exposure = np.zeros((GROUPS, bins, bins))
    # A long window with no neighbour in reach offers its length less the two lags, so such windows add up.
    lone_count, lone_length = np.zeros(GROUPS), np.zeros(GROUPS)
    for middle in range(trace.size):
        low, high = middle, middle + 1
        while low > 0 and trace[low - 1] == trace[middle] and start[middle] - stop[low - 1] < reach:
            low -= 1
        while high < trace.size and trace[high] == trace[middle] and start[high] - stop[middle] < reach:
            high += 1
        if high - low == 1 and stop[middle] - start[middle] >= 2 * reach:
            lone_count[group[middle]] += 1
            lone_length[group[middle]] += stop[middle] - start[middle]
            continue
        for first in range(low, middle + 1):
            for last in range(middle, high):
                _add_overlap(exposure[group[middle]], windows, first, middle, last, width)
    for i, j in np.ndindex(bins, bins):
        exposure[:, i, j] += lone_length - lone_count * (i + j + 1) * width
    return exposure * width**2


@numba.njit(cache=True, nogil=True)
def _add_overlap(mean: Floats, windows: Windows, first: int, middle: int, last: int, width: float) -> None:
    """Add to each bin the mean overlap of three windows, the outer two shifted by its lags."""
    start, stop = windows.start, windows.stop
    for i in range(STEPS * len(mean)):
        before = (i + 0.5) * width / STEPS
        begin, end = max(start[middle], start[first] + before), min(stop[middle], stop[first] + before)
        for j in range(STEPS * len(mean) if begin < end else 0):
            after = (j + 0.5) * width / STEPS
            overlap = min(end, stop[last] - after) - max(begin, start[last] - after)
            mean[i // STEPS, j // STEPS] += max(overlap, 0.0) / STEPS**2
