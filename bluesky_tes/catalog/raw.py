"""Reading a run's traces back."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.arrays import Ints
from ..analysis.traces import Traces
from ..formats.trace_store import DATASETS, finished_batches, from_arrays, kept_batches, read_batches
from ..streams.keys import digitizers_in, is_flight, path_of
from .clients import as_run
from .layout import choose, label, raw_streams, stop_of


def run_traces(run: Any, start: int, stop: int, digitizer: str | None = None) -> Traces:
    """Return some of a run's traces, without reading the others.

    Parameters
    ----------
    run
        A run from a catalog, or a databroker header.
    start, stop
        Trace numbers, as in the run's tags. As in a slice, `stop` is left out and may lie past the end.
    digitizer
        The name of a digitizer or channel, if the run has several.

    Returns
    -------
    Traces
        The raw traces, with their scale and start times.

    Raises
    ------
    ValueError
        If the run has no such traces, or did not keep them.
    TypeError
        If `run` is not a run.

    Examples
    --------
    >>> run_traces(catalog[-1], 100, 110).volts.shape  # doctest: +SKIP
    (10, 5000)
    """
    run = as_run(run)
    streams = raw_streams(run)
    return RawTraces(run, choose(run, digitizer, list(streams), "traces"), streams).read(start, stop)


class RawTraces:
    """The stored traces of one digitizer or channel. `streams` is the result of `raw_streams`."""

    def __init__(self, run: Any, name: str, streams: dict[str, Any]) -> None:
        self.name, self.stream, self._run = name, streams[name], run
        self._data_keys = self.stream.metadata["data_keys"]
        self.file: Path = path_of(digitizers_in(self._data_keys)[name])
        self.batch_size, self.samples = self._data_keys[f"{name}_traces"]["shape"]
        # After a kill or a broken fly scan, the file may hold more batches than Tiled was told of.
        stop = stop_of(run)
        is_broken_flight = is_flight(self._data_keys) and stop.get("exit_status") != "success"
        self._is_read_from_file = not stop or (is_broken_flight and self.file.exists())

    def batch_count(self) -> int:
        """Return the number of finished batches, kept or not."""
        if self._is_read_from_file:
            return finished_batches(self.file)
        try:
            return self.stream.base[f"{self.name}_traces"].shape[0]
        except KeyError:
            return 0

    def kept_batches(self) -> Ints:
        """Return the numbers of the batches whose traces are stored."""
        count = self.batch_count()
        if not count or f"{self.name}_kept" not in self._data_keys:
            return np.arange(count)
        if self._is_read_from_file:
            return np.flatnonzero(kept_batches(self.file)[:count])
        return np.flatnonzero(self.stream.base[f"{self.name}_kept"].read())

    def read(self, start: int, stop: int) -> Traces:
        """Return traces `start` to `stop`."""
        size, batches = self.batch_size, self.batch_count()
        if not 0 <= start < min(stop, batches * size):
            raise ValueError(
                f"{label(self._run)} has traces 0 to {batches * size}, and none from {start} to {stop}"
            )
        rows = slice(start // size, min(-(-stop // size), batches))
        traces = Traces.concatenate(list(self._read_rows(rows)))
        return traces[start - rows.start * size : stop - rows.start * size]

    def first_kept(self, samples: int) -> Traces:
        """Return the first traces that were kept, with about this many samples in all."""
        size, wanted = self.batch_size, max(1, samples // self.samples)
        if f"{self.name}_kept" not in self._data_keys:
            return self.read(0, wanted)
        batches = self.kept_batches()[: -(-wanted // size)].tolist() or [0]  # `read` says why there is none.
        return Traces.concatenate([self.read(batch * size, (batch + 1) * size) for batch in batches])[:wanted]

    def _read_rows(self, rows: slice) -> Iterator[Traces]:
        if self._is_read_from_file or self.file.is_file():  # The file is much quicker than Tiled.
            return read_batches(self.file, rows.start, rows.stop)
        stored = (dataset for dataset in DATASETS if f"{self.name}_{dataset}" in self._data_keys)
        return from_arrays({dataset: self.stream.base[f"{self.name}_{dataset}"][rows] for dataset in stored})
