"""Cutting large files into batches and joining small ones, as long as their traces are alike."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from ..analysis.traces import Traces, same_interval
from .errors import reading
from .records import BATCH_SAMPLES, OpenFile, on_clock


@dataclass(frozen=True)
class Standard:
    """What every file must share with `file`, and the zero of their common clock."""

    file: str
    samples: int
    sample_interval: float
    clock_zero_ps: int | None
    sole_channel: str | None

    @classmethod
    def of(cls, file: str, opened: OpenFile) -> Self:
        assert opened.sample_interval is not None
        return cls(file, opened.shape[1], opened.sample_interval, opened.clock_zero_ps, opened.sole_channel)

    def mismatch(self, other: Self) -> str | None:
        if other.samples != self.samples:
            return f"has traces of {other.samples:,} samples, but {self.file} has {self.samples:,}"
        if not same_interval(other.sample_interval, self.sample_interval):
            return (
                f"has a sample interval of {other.sample_interval:.6g} s, "
                f"but {self.file} has {self.sample_interval:.6g} s"
            )
        if other.sole_channel != self.sole_channel:
            return (
                f"holds channel {other.sole_channel}, but {self.file} holds channel {self.sole_channel}: "
                "give the files of one channel"
            )
        return None


def checked_slices(file: str, opened: OpenFile, standard: Standard, rows: slice | None) -> Iterator[Traces]:
    """Load and check a file's traces, at most a batch at a time."""
    with reading(file):
        if mismatch := standard.mismatch(Standard.of(file, opened)):
            raise ValueError(mismatch)
        begin, end, _ = (rows or slice(None)).indices(opened.shape[0])
        batches = math.ceil((end - begin) / max(1, BATCH_SAMPLES // standard.samples))
        step = math.ceil((end - begin) / batches)  # Equal batches leave no remnant to be joined on.
        for first in range(begin, end, step):
            for traces in opened.load(slice(first, min(first + step, end))):
                if file != standard.file and traces.start_times_ps is not None:
                    starts = on_clock(traces.start_times_ps, opened.clock_zero_ps, standard.clock_zero_ps)
                    traces = replace(traces, start_times_ps=starts)
                yield traces


def verify(file: str, opened: OpenFile, standard: Standard) -> None:
    """Load all of a file, to raise if any part of it is bad."""
    for _ in checked_slices(file, opened, standard, None):
        pass


def joined(pieces: Iterable[Traces]) -> Iterator[Traces]:
    """Gather the traces of small files, as long as joining them changes no number."""
    held: list[Traces] = []
    samples = 0
    for piece in pieces:
        if held and _scale(piece) != _scale(held[0]):
            yield join(held)
            held, samples = [], 0
        held.append(piece)
        samples += piece.counts.size
        if samples >= BATCH_SAMPLES // 3:
            yield join(held)
            held, samples = [], 0
    if held:
        yield join(held)


def join(pieces: list[Traces]) -> Traces:
    """Concatenate traces, without copying a single piece."""
    return pieces[0] if len(pieces) == 1 else Traces.concatenate(pieces)


def _scale(traces: Traces) -> tuple[Any, ...]:
    vertical = traces.counts.dtype, traces.volts_per_count, traces.offset, traces.clip_levels
    return *vertical, traces.sample_interval, traces.start_times_ps is None
