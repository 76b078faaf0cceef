"""What a reader finds in one file, before any samples are loaded."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..analysis.arrays import Ints
from ..analysis.traces import Traces

BATCH_SAMPLES = 1 << 23
SHORTEST_TRACE = 8
LONGEST_TRACE = 2_000_000_000
OVERRANGE = 1e30  # Instruments write 9.9e37 for a reading off the scale.
CLOCK_SPAN = 4e6  # Seconds. Twice this still fits int64 picoseconds.


class OpenFile(Protocol):
    """A file of `shape` (traces, samples) whose header has been read.

    Its start times count from `clock_zero_ps`, which puts several files on one clock; that is None
    if the file does not say when its clock started.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def sample_interval(self) -> float | None: ...

    @property
    def clock_zero_ps(self) -> int | None: ...

    def load(self, rows: slice) -> Iterable[Traces]: ...


class Rows(Protocol):
    """A table with one trace a row, which loads only the rows asked for. An array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


@dataclass(frozen=True, eq=False)
class Records:
    """An `OpenFile` with one vertical scale: the fields of `Traces`, as far as the file states them."""

    counts: Rows
    sample_interval: float | None = None
    volts_per_count: float | None = None
    offset: float = 0.0
    start_times_ps: Ints | None = None
    clip_levels: tuple[float, float] | None = None
    clock_zero_ps: int | None = 0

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


@dataclass(frozen=True)
class FileRows:
    """Rows that lie one after another in a file, from byte `start` on."""

    path: Path
    start: int
    dtype: np.dtype[Any]
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        check_size(math.prod(self.shape) * self.dtype.itemsize, self.path.stat().st_size - self.start)

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        first, stop, _ = rows.indices(self.shape[0])
        samples = self.shape[1]
        start = self.start + first * samples * self.dtype.itemsize
        if samples > BATCH_SAMPLES:
            # Mapped batch by batch, since the touched pages of a lasting map would count as our memory.
            return np.asarray(np.memmap(self.path, self.dtype, "c", start, (stop - first, samples)))
        return np.fromfile(self.path, self.dtype, (stop - first) * samples, offset=start).reshape(-1, samples)


def check_size(claimed: int, held: int) -> None:
    """Refuse a header that promises more bytes than follow it."""
    if claimed > held:
        raise ValueError(f"is truncated: its header claims {claimed:,} bytes of data, and {held:,} follow")


def on_clock(times_ps: Ints | None, their_zero: int | None, our_zero: int | None) -> Ints | None:
    """Count times from another zero; None if the two cannot be related or are weeks apart."""
    if times_ps is None or their_zero is None or our_zero is None:
        return None
    return times_ps + (their_zero - our_zero) if abs(their_zero - our_zero) < CLOCK_SPAN * 1e12 else None


def decimal(single: float) -> float:
    """Return the decimal number that a scope meant by a 32-bit float: 2e-9 for 1.99999994e-9."""
    return float(str(np.float32(single)))


def _checked(counts: NDArray[Any], first_trace: int) -> NDArray[Any]:
    """Return samples that are finite, and laid out as compiled code needs them."""
    dtype = counts.dtype.newbyteorder("=")
    if dtype.kind == "f":
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    counts = np.require(counts, dtype, ["C_CONTIGUOUS", "WRITEABLE", "ENSUREARRAY"])
    if dtype.kind == "f" and not -OVERRANGE < counts.min() <= counts.max() < OVERRANGE:
        trace, sample = divmod(int(np.argmin(np.abs(counts) < OVERRANGE)), counts.shape[1])
        value = f"{counts[trace, sample]:g}".replace("nan", "NaN")
        raise ValueError(f"sample {sample} of trace {first_trace + trace} is {value}")
    return counts
