"""Photons that came too close together for their amplitudes to be told apart, and their summed energy."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Bools, Floats, Ints

# Rise times between events. The fit can trade amplitude between closer photons, but keeps their sum.
EVENT_GAP = 1.5


@dataclass(frozen=True, eq=False)
class Events:
    """Groups of tags, in order.

    Attributes
    ----------
    trace, start, stop
        The trace, and the times of the first and the last tag in seconds.
    size, energy
        The number of tags, and the sum of their amplitudes.
    before, after
        Seconds to the neighbouring events; infinite if the trace has none.
    flags
        Those of all its tags together.
    """

    trace: Ints
    start: Floats
    stop: Floats
    size: Ints
    energy: Floats
    before: Floats
    after: Floats
    flags: Ints

    @classmethod
    def group(cls, trace: Ints, time: Floats, amplitude: Floats, gap: float, flags: ArrayLike = 0) -> Self:
        """Join each tag to the one before it, if that is less than `gap` seconds earlier."""
        gaps = np.where(np.diff(trace, prepend=-1) == 0, np.diff(time, prepend=0), np.inf)
        first = np.flatnonzero(gaps >= gap)
        size = np.diff(first, append=len(trace))
        energy = np.add.reduceat(amplitude, first)
        after = np.append(gaps[first[1:]], np.inf)[: first.size]
        joined = np.bitwise_or.reduceat(np.broadcast_to(flags, trace.shape).astype(int), first)
        return cls(
            trace[first], time[first], time[first + size - 1], size, energy, gaps[first], after, joined
        )

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.trace)

    def __getitem__(self, rows: Bools | Ints | slice) -> Self:
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))


def follows_trigger(time: Floats, duration: float, rise_time: float) -> bool:
    """Tell whether light is plainly pulsed: most photons arrive at a few fixed times in the trace."""
    bins = int(np.clip(duration / rise_time, 8, 4096))
    counts = np.histogram(time, bins, (0, duration))[0]
    mean = counts.mean()
    return bool(time.size and counts[counts > 1.5 * mean + 3 * np.sqrt(mean) + 2].sum() > time.size / 2)
