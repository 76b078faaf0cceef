"""Photons found in traces, and the time in which they were looked for."""

import enum
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from .arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

    from .calibration import Calibration
    from .traces import Traces

Method = Literal["weighted", "paper", "flashes"]

PHOTON_COLUMNS = ("trace", "time", "time_error", "amplitude", "photon_number", "flags")
TRACE_COLUMNS = ("baseline", "noise_ratio", "trace_flags")
OPTIONAL_TRACE_COLUMNS = ("start_times_ps", "gain")
TABLES = ("live", "flashes")  # Members of `Tags` with their own rows, each in order of its column `trace`.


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
    """The stretches in which photons were counted: none, one or several a trace, in order.

    Attributes
    ----------
    trace
        Each window's trace, from 0.
    start, stop
        Seconds from that trace's first sample to the window's start, and to its end.
    """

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
        """Find the window that holds each of some moments.

        Parameters
        ----------
        trace, time
            For each moment: its trace, and the seconds from that trace's first sample.

        Returns
        -------
        numpy.ndarray
            The number of each moment's window, or -1 if it lies in none.
        """
        if not len(self):
            return np.full(len(trace), -1)
        # Complex numbers sort by real part, then imaginary part, without rounding either.
        window = np.searchsorted(self.trace + 1j * self.start, trace + 1j * time, side="right") - 1
        return np.where((self.trace[window] == trace) & (time < self.stop[window]), window, -1)


@dataclass(frozen=True, eq=False, repr=False)
class FlashTable:
    """One row for each flash of pulsed light, empty flashes too, ordered by trace and time.

    Attributes
    ----------
    trace
        The flash's trace, from 0.
    time
        Seconds from the trace's first sample.
    photon_number
        The most likely number of photons.
    confidence
        The probability that `photon_number` is right.
    flags
        A combination of `Flag`. Flashes with `Flag.EDGE` are cut by an end of the trace, and not counted.
    amplitude
        The measured size in photons, before rounding. Its histogram shows the photon-number peaks.
    """

    trace: Ints
    time: Floats
    photon_number: Ints
    confidence: Floats
    flags: NDArray[np.uint8]
    amplitude: Floats

    def __len__(self) -> int:
        return len(self.trace)

    def __repr__(self) -> str:
        return f"FlashTable({len(self)} flashes, {self.photon_number.sum()} photons)"


@dataclass(frozen=True, eq=False, repr=False)
class Tags:
    """One entry a photon, ordered by trace and time, with what is known of each trace.

    ``tags[rows]`` selects traces, as ``traces[rows]`` does, and numbers them from 0.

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
    flashes
        With ``method="flashes"``, the photon number and confidence of each flash.
    gain
        With ``track_gain=True``, the gain by which each trace's signal was divided.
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
    flashes: FlashTable | None = None
    gain: Floats | None = None

    __iter__ = None  # `len` counts photons and an index counts traces, so a loop would be ambiguous.

    def __len__(self) -> int:
        return len(self.trace)

    def __getitem__(self, rows: int | slice | Ints | Bools) -> Self:
        traces = np.atleast_1d(np.arange(self.trace_count)[rows])
        changes = _rows_of_traces(self, PHOTON_COLUMNS, traces)
        for name in TRACE_COLUMNS + OPTIONAL_TRACE_COLUMNS:
            if (column := getattr(self, name)) is not None:
                changes[name] = column[traces]
        for name in TABLES:
            if (table := getattr(self, name)) is not None:
                changes[name] = replace(table, **_rows_of_traces(table, _columns(table), traces))
        return replace(self, **changes)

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
            The number of the trace to draw, from 0.
        ax
            The matplotlib axes to draw on.
        window
            The seconds at which to start and stop; by default, the first 20,000 samples are drawn.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from .plots.traces import plot_fit

        return plot_fit(self, traces, trace, ax, window)

    def to_dataframe(self) -> "DataFrame":
        """Return the photons as a pandas table.

        Returns
        -------
        pandas.DataFrame
            One row a photon, with the columns `trace`, `time` (s), `time_error` (s), `amplitude`,
            `photon_number`, `flags` and `live`, and `absolute_time_ps` if the digitizer's clock is known.
        """
        from pandas import DataFrame

        columns = {name: getattr(self, name) for name in PHOTON_COLUMNS} | {"live": self.is_live}
        if (absolute := absolute_times_ps(self)) is not None:
            columns["absolute_time_ps"] = absolute
        return DataFrame(columns)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join the tags of consecutive batches.

        Parameters
        ----------
        parts
            Tags made by one method with one calibration.

        Returns
        -------
        Tags
            All of them. The traces of each part are numbered after those of the part before.

        Raises
        ------
        ValueError
            If the parts differ in method or calibration.
        """
        if len({(p.method, p.calibration and p.calibration.id) for p in parts}) != 1:
            raise ValueError("only tags made by one method with one calibration can be joined")
        firsts = np.cumsum([0] + [part.trace_count for part in parts[:-1]])

        def joined(tables: Sequence[Any], names: Iterable[str]) -> dict[str, Any]:
            columns: dict[str, Any] = {}
            for name in names:
                arrays = [getattr(table, name) for table in tables]
                if name == "trace":
                    arrays = [array + first for array, first in zip(arrays, firsts, strict=True)]
                columns[name] = None if any(array is None for array in arrays) else np.concatenate(arrays)
            return columns

        changes = joined(parts, PHOTON_COLUMNS + TRACE_COLUMNS + OPTIONAL_TRACE_COLUMNS)
        for name in TABLES:
            tables = [getattr(part, name) for part in parts]
            is_whole = all(table is not None for table in tables)
            changes[name] = replace(tables[0], **joined(tables, _columns(tables[0]))) if is_whole else None
        return replace(parts[0], trace_duration=max(part.trace_duration for part in parts), **changes)


def absolute_times_ps(tags: Tags) -> Ints | None:
    """Return each photon's time on the digitizer's clock, in picoseconds, if that clock is known."""
    if tags.start_times_ps is None:
        return None
    return tags.start_times_ps[tags.trace] + np.rint(tags.time * 1e12).astype(np.int64)


def _columns(table: Any) -> list[str]:
    return [field.name for field in fields(table)]


def _rows_of_traces(table: Any, names: Iterable[str], traces: Ints) -> dict[str, Any]:
    """Return the rows that belong to `traces`, from a table in order of trace, numbering those from 0."""
    first, stop = np.searchsorted(table.trace, [traces, traces + 1])
    trace = np.repeat(np.arange(traces.size), stop - first)
    rows = np.arange(trace.size) + (stop - np.cumsum(stop - first))[trace]
    return {name: getattr(table, name)[rows] for name in names} | {"trace": trace}
