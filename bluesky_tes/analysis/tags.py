"""Photons found in traces, and the time in which they were looked for."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from .arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .calibration import Calibration
    from .traces import Traces

Method = Literal["weighted", "paper"]

PHOTON_COLUMNS = ("trace", "time", "time_error", "amplitude", "photon_number", "flags")
TRACE_COLUMNS = ("baseline", "noise_ratio", "trace_flags")


class Flag(enum.IntFlag):
    """Reasons for caution about a tag or a trace."""

    EDGE = 1
    """The tag lies outside the live windows, so rates and correlations leave it out."""
    CLIPPED = 2
    """The digitizer saturated."""
    UNRESOLVED = 4
    """A neighbour is too close for the two times to be told apart."""
    POOR_FIT = 8
    """The residual is larger than noise explains."""
    GLITCH = 16
    """The trace holds a spike, a baseline step or something else that is not light."""
    TOO_BRIGHT = 32
    """The event is brighter than the calibration can count, so its photon number is an estimate."""
    STRAY = 64
    """A photon that came at another time overlaps the flash."""
    OTHER_ENERGY = 128
    """The photon has another energy than those of the calibration; its amplitude gives the ratio."""


@dataclass(frozen=True, eq=False, repr=False)
class LiveWindows:
    """The stretches in which photons were counted: none, one or several a trace, in order."""

    trace: Ints
    start: Floats
    stop: Floats

    def __len__(self) -> int:
        return len(self.trace)

    def __repr__(self) -> str:
        return f"LiveWindows({len(self)} windows, {self.duration:.6g} s)"

    @property
    def duration(self) -> float:
        """Seconds in all windows together."""
        return float(np.sum(self.stop - self.start))

    def index(self, trace: Ints, time: Floats) -> Ints:
        """Return the window that holds each (trace, time), or -1."""
        if not len(self):
            return np.full(len(trace), -1)
        # Complex numbers sort by real part, then imaginary part, without rounding either.
        window = np.searchsorted(self.trace + 1j * self.start, trace + 1j * time, side="right") - 1
        return np.where((self.trace[window] == trace) & (time < self.stop[window]), window, -1)


@dataclass(frozen=True, eq=False, repr=False)
class Tags:
    """One entry a photon, ordered by trace and time, with what is known of each trace.

    Attributes
    ----------
    trace
        The photon's trace, from 0.
    time, time_error
        Seconds from the trace's first sample, and one standard deviation of that.
    amplitude
        In units of one photon.
    photon_number
        Photons in the event that this one belongs to.
    flags
        A combination of `Flag`.
    baseline
        Each trace's offset in volts.
    noise_ratio
        Each trace's residual noise over that of the calibration; NaN where it was not measured.
    trace_flags
        A combination of `Flag` for each trace.
    live
        Where photons were counted.
    trace_duration
        Seconds in one trace.
    method, calibration
        What made the tags; no calibration if they came from elsewhere.
    start_times_ps
        Each trace's first sample on the digitizer's clock, in picoseconds, if known.
    """

    trace: Ints
    time: Floats
    time_error: Floats
    amplitude: Floats
    photon_number: Ints
    flags: NDArray[np.uint8]
    baseline: Floats
    noise_ratio: Floats
    trace_flags: NDArray[np.uint8]
    live: LiveWindows
    trace_duration: float
    method: Method
    calibration: "Calibration | None" = None
    start_times_ps: Ints | None = None

    def __len__(self) -> int:
        return len(self.trace)

    def __repr__(self) -> str:
        return f"Tags({len(self)} photons in {self.trace_count} traces, {self.rate:.4g} /s, {self.method})"

    @property
    def trace_count(self) -> int:
        """Traces analysed, with or without photons."""
        return len(self.trace_flags)

    @cached_property
    def is_live(self) -> Bools:
        """Whether each tag lies in a live window."""
        return self.live.index(self.trace, self.time) >= 0

    @property
    def rate(self) -> float:
        """Photons per second of live time; NaN if there was none."""
        return int(self.is_live.sum()) / self.live.duration if len(self.live) else float("nan")

    @property
    def photons_per_trace(self) -> Ints:
        """The number of tags in each trace."""
        return np.bincount(self.trace, minlength=self.trace_count)

    def plot(
        self,
        traces: "Traces",
        trace: int = 0,
        ax: "Axes | None" = None,
        *,
        window: tuple[float, float] | None = None,
    ) -> "Axes":
        """Draw one trace with its fitted photons, by default in a new figure.

        Parameters
        ----------
        traces
            All the traces that were analysed, or only the one to draw.
        trace
            Its number.
        window
            The seconds at which to start and stop; by default, the first 20,000 samples are drawn.
        """
        from .plots.traces import plot_fit

        return plot_fit(self, traces, trace, ax, window)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join the tags of consecutive batches, numbering their traces on."""
        if len({(p.method, p.calibration and p.calibration.id) for p in parts}) != 1:
            raise ValueError("only tags made by one method with one calibration can be joined")
        firsts = np.cumsum([0] + [part.trace_count for part in parts[:-1]])

        def joined(tables: Sequence[Any], column: str) -> NDArray[Any]:
            arrays = [getattr(table, column) for table in tables]
            if column == "trace":
                arrays = [array + first for array, first in zip(arrays, firsts, strict=True)]
            return np.concatenate(arrays)

        windows = [part.live for part in parts]
        columns: dict[str, Any] = {name: joined(parts, name) for name in PHOTON_COLUMNS + TRACE_COLUMNS}
        if all(part.start_times_ps is not None for part in parts):
            columns["start_times_ps"] = joined(parts, "start_times_ps")
        else:
            columns["start_times_ps"] = None
        return replace(
            parts[0],
            live=LiveWindows(*(joined(windows, name) for name in ("trace", "start", "stop"))),
            trace_duration=max(part.trace_duration for part in parts),
            **columns,
        )
