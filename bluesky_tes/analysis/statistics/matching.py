"""Find which event of a second detector belongs to each flash of the first."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints

NEIGHBOURS = 4  # The delay between the channels is looked for up to this many events earlier and later.
MOST_CANDIDATES = 8
SIGNIFICANCE = 5  # Standard deviations of correlation that show which flashes belong together.


class Events(NamedTuple):
    """Flashes or logic pulses in order of trace and time, each with its photon number."""

    trace: Ints
    time: Floats
    number: Ints


def partners(first: Events, second: Events, delay: float, reach: float) -> Ints:
    """Return the row of `second` that comes `delay` ± `reach` seconds after each row of `first`, or -1."""
    if not second.time.size:
        return np.full(first.time.size, -1)
    row = _rows_from(first, second, delay - reach).clip(max=second.time.size - 1)
    is_near = (second.trace[row] == first.trace) & (np.abs(second.time[row] - first.time - delay) <= reach)
    return np.where(is_near, row, -1)


def find_delay(first: Events, second: Events, reach: float) -> float:
    """Return the seconds by which the second channel is later than the first.

    With several flashes in a trace, several delays line them up. If the photon numbers are clearly
    correlated at one of those delays, that one is right. Otherwise the one that pairs most flashes is taken.
    """
    candidates = _common_delays(first, second, reach)
    scores = [_correlation(first, second, partners(first, second, delay, reach)) for delay in candidates]
    return candidates[int(np.argmax(scores))] if max(scores) > SIGNIFICANCE else candidates[0]


def _rows_from(first: Events, second: Events, delay: float) -> Ints:
    # Complex numbers sort by real part, then imaginary part.
    return np.searchsorted(second.trace + 1j * second.time, first.trace + 1j * (first.time + delay))


def _common_delays(first: Events, second: Events, reach: float) -> list[float]:
    """Return the time differences around which neighbouring events crowd, the most frequent first."""
    rows = _rows_from(first, second, 0.0)[:, None] + np.arange(-NEIGHBOURS, NEIGHBOURS)
    own, column = np.nonzero((rows >= 0) & (rows < second.time.size))
    other = rows[own, column]
    differences = np.sort((second.time[other] - first.time[own])[second.trace[other] == first.trace[own]])
    delays: list[float] = []
    while differences.size and len(delays) < MOST_CANDIDATES:
        ends = np.searchsorted(differences, differences + reach, side="right")
        start = int(np.argmax(ends - np.arange(ends.size)))
        delays.append(float(np.median(differences[start : ends[start]])))
        differences = differences[np.abs(differences - delays[-1]) > reach]
    return delays or [0.0]


def _correlation(first: Events, second: Events, rows: Ints) -> float:
    """Return the size of the correlation of the photon numbers, in standard deviations of chance."""
    if np.all(second.number == 1):  # Logic pulses: where there is none, the number is 0.
        a, b = first.number, (rows >= 0).astype(np.int64)
    else:
        a, b = first.number[rows >= 0], second.number[rows[rows >= 0]]
    if a.size < 2 or not (a.std() and b.std()):
        return 0.0
    return abs(float(np.corrcoef(a, b)[0, 1])) * math.sqrt(a.size)
