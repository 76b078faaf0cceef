"""What a reader finds in one file, before any samples are loaded."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..analysis.arrays import Floats, Ints
from ..analysis.traces import Traces

BATCH_SAMPLES = 1 << 23
SHORTEST_TRACE = 8
LONGEST_TRACE = 2_000_000_000
MOST_CHANNELS = 8  # More columns or arrays than a scope has inputs are traces, not channels.
LARGEST_LOADED = 4 << 30  # Bytes of a file or an array that can only be read whole.
CLOCK_SPAN = 4e6  # Seconds. Twice this still fits int64 picoseconds.
NO_SAMPLE = 1e30  # Instruments write larger numbers than this as marks, not as readings.
# SCPI's infinities, then the marks of Keysight's sampling scopes.
OVER_RANGE_MARKS = {9.9e37: np.inf, -9.9e37: -np.inf, 99.999e33: np.inf, 99.999e30: -np.inf}


class OpenFile(Protocol):
    """A file of `shape` (traces, samples) whose header has been read.

    Its start times count from `clock_zero_ps`, which puts several files on one clock; that is None
    if the file does not say when its clock started. `explanation` says how the file was understood,
    by topic. Files with different `sole_channel` names are never joined.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def sample_interval(self) -> float | None: ...

    @property
    def clock_zero_ps(self) -> int | None: ...

    @property
    def explanation(self) -> Mapping[str, str]: ...

    @property
    def sole_channel(self) -> str | None: ...

    def load(self, rows: slice) -> Iterable[Traces]: ...


class Rows(Protocol):
    """An array that loads only the rows asked for. A NumPy array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class LazyRows:
    """`Rows` that come from a function of the first row and the row after the last."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[int, int], NDArray[Any]]

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        return self.load(*rows.indices(self.shape[0])[:2])


@dataclass(frozen=True, eq=False)
class Records:
    """An `OpenFile` with one vertical scale: the fields of `Traces`, as far as the file states them.

    `is_self_described` is false where the format does not say which numbers are samples.
    """

    counts: Rows
    sample_interval: float | None = None
    volts_per_count: float | None = None
    offset: float = 0.0
    start_times_ps: Rows | None = None
    clip_levels: tuple[float, float] | None = None
    clock_zero_ps: int | None = 0
    explanation: dict[str, str] = field(default_factory=dict)
    sole_channel: str | None = None
    is_self_described: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.counts.shape

    def load(self, rows: slice) -> Iterable[Traces]:
        assert self.sample_interval is not None
        yield Traces(
            _checked(self.counts[rows], rows.start),
            self.sample_interval,
            1.0 if self.volts_per_count is None else self.volts_per_count,
            self.offset,
            None if self.start_times_ps is None else self.start_times_ps[rows],
            self.clip_levels,
        )


def check_size(claimed: int, held: int) -> None:
    """Refuse a header that promises more bytes than follow it."""
    if claimed > held:
        raise ValueError(f"is truncated: its header claims {claimed:,} bytes of data, and {held:,} follow")


def on_clock(times_ps: Ints | None, their_zero: int | None, our_zero: int | None) -> Ints | None:
    """Count times from another zero; None if the two cannot be related or are weeks apart."""
    if times_ps is None or their_zero is None or our_zero is None:
        return None
    return times_ps + (their_zero - our_zero) if abs(their_zero - our_zero) < CLOCK_SPAN * 1e12 else None


def start_times_ps(seconds: Floats) -> Ints | None:
    """Return the start times of a file's traces in picoseconds, or None if they are not on one clock."""
    if len(seconds) < 2 or not ((np.diff(seconds) > 0).all() and np.abs(seconds).max() < CLOCK_SPAN):
        return None
    return np.rint(seconds * 1e12).astype(np.int64)


@lru_cache
def decimal(single: float) -> float:
    """Return the decimal number that a scope meant by a 32-bit float: 2e-9 for 1.99999994e-9."""
    return float(str(np.float32(single)))


def clip_over_range(values: NDArray[Any]) -> tuple[NDArray[Any], tuple[float, float] | None]:
    """Put the highest or lowest real sample in place of each over-range mark; also return those levels."""
    if values.dtype.kind != "f" or not values.size or -NO_SAMPLE < values.min() <= values.max() < NO_SAMPLE:
        return values, None
    values = values.copy()
    for mark, infinity in OVER_RANGE_MARKS.items():
        values[np.isclose(values.astype(float), mark, rtol=1e-6)] = infinity
    real = values[np.abs(values) < NO_SAMPLE]
    if not real.size:
        raise ValueError("holds no sample that is a number within the range of the instrument")
    too_low, too_high = np.isneginf(values), np.isposinf(values)
    lowest, highest = float(real.min()), float(real.max())
    values[too_low], values[too_high] = lowest, highest
    return values, (lowest if too_low.any() else -np.inf, highest if too_high.any() else np.inf)


def _checked(counts: NDArray[Any], first_trace: int) -> NDArray[Any]:
    """Return samples that are finite, and laid out as compiled code needs them."""
    dtype = counts.dtype.newbyteorder("=")
    if dtype.kind == "f":
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    counts = np.array(counts, dtype, copy=None if counts.flags.carray else True, order="C")
    if dtype.kind == "f" and not -NO_SAMPLE < counts.min() <= counts.max() < NO_SAMPLE:
        trace, sample = divmod(int(np.argmin(np.abs(counts) < NO_SAMPLE)), counts.shape[1])
        value = f"{counts[trace, sample]:g}".replace("nan", "NaN")
        raise ValueError(f"sample {sample} of trace {first_trace + trace} is {value}")
    return counts
