"""The raw trace file of one of our own runs, finished or not."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ...analysis.traces import Traces
from ..options import ReadOptions
from ..trace_store import finished_batches, read_batches


@dataclass(frozen=True)
class StoredRun:
    """An `OpenFile` whose vertical scale may change from batch to batch."""

    path: Path
    shape: tuple[int, int]
    traces_per_batch: int
    sample_interval: float
    clock_zero_ps: int = 0

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        if options.sample_interval or options.volts_per_count or options.channel is not None:
            raise ValueError("is a run's own file, with one channel and its scale: read it without options")
        batches = finished_batches(path)
        if not batches:
            raise ValueError("holds no finished batch")
        (first,) = read_batches(path, 0, 1)
        return cls(path, (batches * len(first), first.samples), len(first), first.sample_interval)

    def load(self, rows: slice) -> Iterator[Traces]:
        first, stop = rows.start // self.traces_per_batch, -(-rows.stop // self.traces_per_batch)
        position = first * self.traces_per_batch
        for traces in read_batches(self.path, first, stop):
            yield traces[max(0, rows.start - position) : rows.stop - position]
            position += len(traces)
