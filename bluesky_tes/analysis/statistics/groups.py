"""Divide the live time among nearly independent groups. The scatter between groups gives the errors."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numba
import numpy as np

from ..arrays import Floats, Ints
from ..numba_start import start_numba
from ..tags import LiveWindows, Tags

GROUPS = 256  # Enough to know an error to 4 %.
LAGS_PER_BLOCK = 20  # Few pairs straddle two blocks this long.


class Photons(NamedTuple):
    """Live tags, in order, each with its group."""

    trace: Ints
    time: Floats
    group: Ints


class Windows(NamedTuple):
    """Live windows, in order, each within one group."""

    trace: Ints
    start: Floats
    stop: Floats
    group: Ints


@dataclass(frozen=True, eq=False)
class Grouped:
    """Tags whose traces are cut into blocks, which go to the groups in turn. A short trace is one block."""

    photons: Photons
    windows: Windows
    blocks: int

    @classmethod
    def of(cls, tags: Tags, max_lag: float) -> Self:
        """Group the live tags for a correlation out to `max_lag`."""
        start_numba()
        per_trace = int(np.clip(tags.trace_duration // (LAGS_PER_BLOCK * max_lag), 1, GROUPS))
        windows = _cut(tags.live, tags.trace_duration / per_trace, per_trace)
        photons = Photons(*_inside(tags.trace, tags.time, windows))
        return cls(photons, windows, tags.trace_count * per_trace)

    @property
    def counts(self) -> Ints:
        """Photons in each group."""
        return np.bincount(self.photons.group, minlength=GROUPS)

    @property
    def live_time(self) -> Floats:
        """Seconds in each group."""
        return np.bincount(self.windows.group, self.windows.stop - self.windows.start, GROUPS).astype(float)


def _cut(live: LiveWindows, length: float, per_trace: int) -> Windows:
    if per_trace == 1:
        return Windows(live.trace, live.start, live.stop, live.trace % GROUPS)
    seams = np.concatenate([[-np.inf], np.arange(1, per_trace) * length, [np.inf]])
    first = np.searchsorted(seams, live.start, side="right") - 1
    pieces = np.searchsorted(seams, live.stop) - first
    window = np.repeat(np.arange(len(live)), pieces)
    block = np.arange(window.size) + np.repeat(first + pieces - np.cumsum(pieces), pieces)
    trace = live.trace[window]
    return Windows(
        trace,
        np.maximum(live.start[window], seams[block]),
        np.minimum(live.stop[window], seams[block + 1]),
        (trace * per_trace + block) % GROUPS,
    )


@numba.njit(cache=True, nogil=True)
def _inside(trace: Ints, time: Floats, windows: Windows) -> tuple[Ints, Floats, Ints]:
    kept_trace, kept_time, group = np.empty_like(trace), np.empty_like(time), np.empty_like(trace)
    kept = w = 0
    for i in range(trace.size):
        while w < windows.trace.size and (windows.trace[w], windows.stop[w]) <= (trace[i], time[i]):
            w += 1
        if w < windows.trace.size and windows.trace[w] == trace[i] and windows.start[w] <= time[i]:
            kept_trace[kept], kept_time[kept], group[kept] = trace[i], time[i], windows.group[w]
            kept += 1
    return kept_trace[:kept], kept_time[:kept], group[:kept]
