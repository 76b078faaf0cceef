"""Count pairs of photons by lag, and the live time that was open to each lag."""

import numba
import numpy as np

from ..arrays import Floats, Ints
from .groups import GROUPS, Grouped, Photons, Windows
from .tally import Tally


def tally_pairs(first: Grouped, second: Grouped, width: float, bins: int, lowest: float = 0.0) -> Tally:
    """Tally the lags from a photon of `first` to one of `second` in the same trace, from `lowest` on.

    If the two are the same object, each pair counts once and no photon pairs with itself.
    """
    return Tally(
        count_pairs(first.photons, second.photons, first is second, lowest, width, bins),
        pair_exposure(first.windows, second.windows, lowest, width, bins),
        np.column_stack([first.counts, second.counts]),
        np.column_stack([first.live_time, second.live_time]),
        first.blocks,
    )


@numba.njit(cache=True, nogil=True)
def count_pairs(a: Photons, b: Photons, same: bool, lowest: float, width: float, bins: int) -> Ints:
    """Histogram the lags, by the group of the photon in `a`."""
    hits = np.zeros((GROUPS, bins), np.int64)
    begin = 0
    for i in range(a.time.size):
        if same:
            begin = i + 1
        while begin < b.time.size and (b.trace[begin], b.time[begin] - a.time[i]) < (a.trace[i], lowest):
            begin += 1
        for j in range(begin, b.time.size):
            position = (b.time[j] - a.time[i] - lowest) / width
            if b.trace[j] != a.trace[i] or not position < bins:
                break
            hits[a.group[i], int(position)] += 1
    return hits


def pair_exposure(a: Windows, b: Windows, lowest: float, width: float, bins: int) -> Floats:
    """Integrate over each bin the time for which `a` is live and `b` is live one lag later.

    For two windows that time is a trapezium in the lag, which is a signed sum of four ramps.
    """
    sign, moment, partial = _ramps(a, b, lowest, width, bins)
    centres = np.arange(bins) + 0.5
    exposure = np.cumsum(sign, axis=1)[:, :-1] * centres - np.cumsum(moment, axis=1)[:, :-1] + partial[:, 1:]
    # Past the end of a trapezium its ramps cancel only up to rounding.
    rounding = 1e-12 * np.abs(moment).sum(axis=1, keepdims=True)
    return np.where(exposure > rounding, exposure, 0) * width**2


@numba.njit(cache=True, nogil=True)
def _ramps(a: Windows, b: Windows, lowest: float, width: float, bins: int) -> Floats:
    """Sum the ramps by the bin of their foot, in units of bins. Column 0 takes feet below the first bin."""
    sums = np.zeros((3, GROUPS, bins + 1))
    begin = 0
    for i in range(a.trace.size):
        start, stop, group = a.start[i] + lowest, a.stop[i] + lowest, a.group[i]
        while begin < b.trace.size and (b.trace[begin], b.stop[begin]) <= (a.trace[i], start):
            begin += 1
        for j in range(begin, b.trace.size):
            if b.trace[j] != a.trace[i] or b.start[j] - stop >= bins * width:
                break
            feet = (b.start[j] - stop, b.start[j] - start, b.stop[j] - stop, b.stop[j] - start)
            for corner, sign in enumerate((1.0, -1.0, -1.0, 1.0)):
                foot = feet[corner] / width
                if foot < bins:
                    column = 0 if foot < 0 else int(foot) + 1
                    sums[0, group, column] += sign
                    sums[1, group, column] += sign * foot
                    sums[2, group, column] += sign * (column - foot) ** 2 / 2
    return sums
