"""What a reader finds in one file, before any samples are loaded."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..analysis.arrays import Ints

BATCH_SAMPLES = 1 << 23
CLOCK_SPAN = 4e6  # Seconds. Twice this still fits int64 picoseconds.


class Rows(Protocol):
    """A table with one trace a row, which loads only the rows asked for. An array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


@dataclass(frozen=True, eq=False)
class Records:
    """The fields of `Traces`, as far as a file states them.

    `start_times_ps` count from `clock_zero_ps`, which puts several files on one clock; it is None
    if the file does not say when its clock started.
    """

    counts: Rows
    sample_interval: float | None = None
    volts_per_count: float | None = None
    offset: float = 0.0
    start_times_ps: Ints | None = None
    clip_levels: tuple[float, float] | None = None
    clock_zero_ps: int | None = 0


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
