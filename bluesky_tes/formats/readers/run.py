"""Trace file of a bluesky-tes run.

The run need not have finished.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...analysis.arrays import Ints
from ...analysis.traces import Traces
from ..options import ReadOptions
from ..trace_store import is_trace_store, kept_batches, read_batches
from .hdf5 import is_hdf5
from .source import Source

SUFFIXES = (".h5",)


def recognize(source: Source) -> bool:
    return is_hdf5(source) and is_trace_store(source.path)


def read(source: Source) -> "StoredRun":
    if replace(source.options, format=None, layout=None, skip_bad=False) != ReadOptions():
        raise ValueError("is a run's own file, with one channel and its scale: read it without options")
    is_kept = kept_batches(source.path)
    kept = np.flatnonzero(is_kept)
    if not kept.size:
        raise ValueError("is from a run that kept no traces" if is_kept.size else "holds no finished batch")
    (first,) = read_batches(source.path, int(kept[0]), int(kept[0]) + 1)
    explanation = {
        "format": "Trace file of a bluesky-tes run (run)",
        "batches": f"{kept.size:,} of the run's {is_kept.size:,}, each of {len(first):,} traces",
    }
    shape = kept.size * len(first), first.samples
    return StoredRun(source.path, kept, shape, first.sample_interval, explanation)


@dataclass(frozen=True, eq=False)
class StoredRun:
    """An `OpenFile` of the batches whose samples were kept. Its vertical scale may change between batches."""

    path: Path
    kept: Ints
    shape: tuple[int, int]
    sample_interval: float
    explanation: dict[str, str]
    clock_zero_ps: int = 0
    sole_channel: None = None

    def load(self, rows: slice) -> Iterator[Traces]:
        traces_per_batch = self.shape[0] // len(self.kept)
        first, stop = rows.start // traces_per_batch, -(-rows.stop // traces_per_batch)
        position = first * traces_per_batch
        wanted = self.kept[first:stop]
        for stretch in np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1):
            for traces in read_batches(self.path, int(stretch[0]), int(stretch[-1]) + 1):
                yield traces[max(0, rows.start - position) : rows.stop - position]
                position += len(traces)
