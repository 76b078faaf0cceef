"""Teledyne LeCroy waveforms, which are the same in a .trc file and on the wire."""

import math
import struct
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ..analysis.arrays import Ints
from ..analysis.traces import Traces
from .records import CLOCK_SPAN, check_size, decimal, on_clock

MARK = b"WAVEDESC"
OLD_TEMPLATE = b"LECROY_1_0"  # Its header is shorter, and laid out differently.
LONGEST_PREFIX = 64  # An echo of the command and the block's length may come before the mark.
DESCRIPTOR_BYTES = 346


@dataclass(frozen=True)
class Descriptor:
    """The header of a waveform. Positions are bytes from the start of the data, prefix included."""

    dtype: np.dtype[Any]
    byte_order: str
    shape: tuple[int, int]
    times_at: slice
    samples_at: int
    sample_interval: float
    first_sample: float
    volts_per_count: float
    offset: float
    clip_levels: tuple[float, float] | None
    first_trigger_ps: int | None
    """When the first trigger came, since 1970 by the scope's calendar; None if that was not set."""

    def start_times_ps(self, table: bytes) -> Ints:
        """Return each segment's first sample, counted from the first trigger."""
        if not table and abs(self.first_sample) < CLOCK_SPAN / 2:
            return np.array([round(self.first_sample * 1e12)], np.int64)
        # A row holds the segment's trigger time, and the time from there to its first sample.
        rows = np.frombuffer(table, f"{self.byte_order}f8") if table else np.array([0, self.first_sample])
        if not (np.abs(rows) < CLOCK_SPAN / 2).all():
            raise ValueError("has damaged trigger times")
        return np.rint(rows * 1e12).astype(np.int64).reshape(-1, 2).sum(axis=1)


def is_waveform(head: bytes) -> bool:
    return MARK in head[: LONGEST_PREFIX + len(MARK)]


def parse_waveform(data: bytes, clock_zero_ps: int | None = None) -> Traces:
    """Decode a whole waveform.

    Start times count from its first trigger, or from `clock_zero_ps`: the `first_trigger_ps` of an
    earlier waveform puts both on one clock.
    """
    header = parse_descriptor(data, len(data))
    start_times: Ints | None = header.start_times_ps(data[header.times_at])
    if clock_zero_ps is not None:
        start_times = on_clock(start_times, header.first_trigger_ps, clock_zero_ps)
    counts = np.frombuffer(data, header.dtype, math.prod(header.shape), header.samples_at)
    return Traces(
        counts.reshape(header.shape).astype(header.dtype.newbyteorder("=")),
        header.sample_interval,
        header.volts_per_count,
        header.offset,
        start_times,
        header.clip_levels,
    )


def parse_descriptor(head: bytes, size: int) -> Descriptor:
    """Decode and check the header, given the first bytes of a waveform of `size` bytes."""
    if not is_waveform(head):
        raise ValueError("is not a LeCroy waveform: it has no WAVEDESC block")
    start = head.index(MARK)
    if len(head) < start + DESCRIPTOR_BYTES:
        raise ValueError("is truncated within its header")
    order = "<" if head[start + 34] else ">"

    def field(position: int, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(order + layout, head, start + position)

    is_word, is_little = field(32, "2h")
    header, text, spare, times, interleaved, spare_array, data = lengths = field(36, "7i")
    points, _, first_valid, last_valid, _, sparsing = field(116, "6i")
    gain, offset, top, bottom = field(156, "4f")
    interval, first_sample = field(176, "fd")
    if not {is_word, is_little} <= {0, 1} or min(lengths) < 0 or header < DESCRIPTOR_BYTES or times % 16:
        raise ValueError("has a damaged header")
    dtype = np.dtype(order + ("i2" if is_word else "i1"))
    times_at = start + header + text + spare
    samples_at = times_at + times + interleaved + spare_array
    if size <= samples_at or not data:
        raise ValueError("holds a header but no samples")
    check_size(data, size - samples_at)
    if points * dtype.itemsize != data:
        raise ValueError(f"has a header that claims {points:,} samples in {data:,} bytes")
    if not (0 < gain < math.inf and 0 < interval < math.inf and math.isfinite(offset)):
        raise ValueError(f"has an impossible scale: {gain:g} V a count, {interval:g} s a sample")
    unit = field(244, "48s")[0].split(b"\0")[0].decode("latin-1")
    if unit.lower() not in ("s", ""):
        raise ValueError(f"is not a trace in time: its horizontal unit is {unit!r}")
    shape = _valid_shape(points, times // 16 or 1, field(144, "i")[0], first_valid, last_valid)
    return Descriptor(
        dtype=dtype,
        byte_order=order,
        shape=shape,
        times_at=slice(times_at, times_at + min(times, 16 * shape[0])),
        samples_at=samples_at + first_valid * dtype.itemsize,
        sample_interval=decimal(interval) * max(sparsing, 1),
        first_sample=first_sample + first_valid * interval,
        volts_per_count=gain,
        offset=-offset,
        clip_levels=(bottom, top) if bottom < top else None,
        first_trigger_ps=_calendar_ps(*field(296, "d4Bh")),
    )


def _valid_shape(points: int, segments: int, acquired: int, first: int, last: int) -> tuple[int, int]:
    """Return (segments, samples) without the padding of a sequence that was stopped early."""
    if points % segments or acquired > segments:
        raise ValueError(f"has a header that claims {acquired} segments, but {segments} trigger times")
    if not 0 <= first <= last < points or (first and segments > 1):
        raise ValueError(f"has a header that calls samples {first} to {last} of {points} valid")
    if segments == 1:
        return 1, last + 1 - first
    samples = points // segments
    if last + 1 < samples:
        raise ValueError("holds no complete segment")
    return min((last + 1) // samples, acquired or segments), samples


def _calendar_ps(seconds: float, minute: int, hour: int, day: int, month: int, year: int) -> int | None:
    try:
        whole = (datetime(year, month, day, hour, minute) - datetime(1970, 1, 1)) // timedelta(seconds=1)
        return whole * 10**12 + round(seconds * 1e12)
    except (ValueError, OverflowError):
        return None
