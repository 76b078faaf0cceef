"""The file in which a run's traces are stored, one row for each batch. It can be read while it is written.

The dataset ``batches`` counts the finished rows. It is raised only after a row is on disk, so those rows
are complete even if the writer is killed.

A run may keep the samples of only some batches. The other rows of ``traces`` are then never written and
take no space, and the dataset ``kept`` is 0 for them. Only such a file has format version 2.
"""

import errno
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..analysis.arrays import Bools
from ..analysis.traces import Traces
from .atomic import StrPath
from .errors import reading
from .versions import Format

FORMAT = Format("bluesky-tes traces", 2)
DATASETS = ("traces", "scale", "start_times_ps", "kept")
SCALE_COLUMNS = ("sample_interval", "volts_per_count", "offset", "clip_low", "clip_high")
CHUNK_BYTES = 1 << 22
CHUNK_ROWS = 32
READ_SAMPLES = 5_000_000  # Rows shorter than this are read several at a time.
RESERVE_BYTES = 1 << 25  # Left free on the disk, so that the run can still be closed and catalogued.

Arrays = Mapping[str, NDArray[Any]]


def to_arrays(traces: Traces, batches: int = 1) -> dict[str, NDArray[Any]]:
    """Arrange traces as rows of the datasets."""
    clip_levels = traces.clip_levels or (np.nan, np.nan)
    scale = np.array([traces.sample_interval, traces.volts_per_count, traces.offset, *clip_levels])
    counts = traces.counts.astype(traces.counts.dtype.newbyteorder("="), copy=False)
    arrays = {"traces": counts.reshape(batches, -1, traces.samples), "scale": np.tile(scale, (batches, 1))}
    if traces.start_times_ps is not None:
        arrays["start_times_ps"] = np.asarray(traces.start_times_ps, np.int64).reshape(batches, -1)
    return arrays


def from_arrays(arrays: Arrays) -> Iterator[Traces]:
    """Turn rows of the datasets back into traces, with a new `Traces` wherever the scale changes."""
    if not np.all(arrays.get("kept", True)):
        raise ValueError("these traces were not kept: the run was recorded with the digitizer's keep_every")
    counts, scale, starts = arrays["traces"], arrays["scale"], arrays.get("start_times_ps")
    changes = 1 + np.flatnonzero(np.diff(np.nan_to_num(scale), axis=0).any(axis=1))
    for first, stop in zip([0, *changes], [*changes, len(scale)], strict=True):
        interval, volts_per_count, offset, low, high = scale[first].tolist()
        yield Traces(
            counts[first:stop].reshape(-1, counts.shape[-1]),
            interval,
            volts_per_count,
            offset,
            start_times_ps=None if starts is None else starts[first:stop].ravel(),
            clip_levels=None if np.isnan(low) else (low, high),
        )


class TraceWriter:
    """A new trace file.

    Parameters
    ----------
    path
        It must not exist.
    example
        A batch with the shape and type of all to come.
    thinned
        Whether batches may be added without their samples.

    Attributes
    ----------
    batches
        The number of finished rows.
    example_rows
        One row of each dataset, for its shape and type.
    """

    def __init__(self, path: Path, example: Traces, *, thinned: bool = False) -> None:
        self.path = path
        self.batches = self._rows = 0
        self.example_rows = to_arrays(example) | ({"kept": np.ones(1, np.uint8)} if thinned else {})
        path.parent.mkdir(parents=True, exist_ok=True)
        self._require_space(0)
        self._file = h5py.File(path, "x", libver=("v110", "latest"), rdcc_nbytes=0)
        (FORMAT if thinned else replace(FORMAT, version=1)).stamp(self._file)
        self._datasets = {name: self._create(name, rows) for name, rows in self.example_rows.items()}
        self._datasets["scale"].attrs["columns"] = ", ".join(SCALE_COLUMNS)
        self._counter = self._file.create_dataset("batches", data=0)
        self._file.swmr_mode = True

    def append(self, traces: Traces, batches: int = 1, *, with_samples: bool = True) -> None:
        """Add traces as one or more batches. A thinned file may leave their samples out."""
        arrays = to_arrays(traces, batches)
        if (new := _layout(arrays)) != (old := _layout(self.example_rows)):
            raise ValueError(f"the batches changed in mid-run, from {old} to {new}")
        self._require_space(traces.counts.nbytes)
        arrays["kept"] = np.full(batches, with_samples, np.uint8)
        stop = self.batches + batches
        for name, dataset in self._datasets.items():
            if stop > self._rows:
                dataset.resize(stop, axis=0)
            if with_samples or name != "traces":
                dataset[self.batches : stop] = arrays[name]
            dataset.flush()
        self._rows = max(self._rows, stop)
        self.keep(stop)

    def fill(self, batch: int, traces: Traces) -> None:
        """Write the samples of a batch that was added without them."""
        self._require_space(traces.counts.nbytes)
        for name, row in (("traces", traces.counts), ("kept", 1)):
            self._datasets[name][batch] = row
            self._datasets[name].flush()

    def keep(self, batches: int) -> None:
        """Count this many batches as finished. The next batches overwrite any rows beyond them."""
        if batches != self.batches:
            self._counter[()] = self.batches = batches
            self._counter.flush()

    def close(self) -> None:
        """Close the file. Finished batches are on disk already, and `append` has reported any failure."""
        with suppress(OSError, RuntimeError):
            self._file.close()

    def _create(self, name: str, rows: NDArray[Any]) -> h5py.Dataset:
        shape = rows.shape[1:]
        has_gaps = name == "traces" and "kept" in self.example_rows
        return self._file.create_dataset(
            name,
            (0, *shape),
            rows.dtype,
            maxshape=(None, *shape),
            chunks=(1 if has_gaps else chunk_rows(shape, rows.dtype), *shape),
            fill_time="alloc" if has_gaps else "never",  # A gap then reads as zeros.
        )

    def _require_space(self, size: int) -> None:
        if shutil.disk_usage(self.path.parent).free < size + RESERVE_BYTES:
            raise OSError(errno.ENOSPC, "the disk is full", str(self.path))


def chunk_rows(shape: Sequence[int], dtype: DTypeLike) -> int:
    """Return how many rows of this shape are stored together."""
    return min(max(1, CHUNK_BYTES // (math.prod(shape) * np.dtype(dtype).itemsize)), CHUNK_ROWS)


def _layout(arrays: Arrays) -> str:
    counts = arrays["traces"]
    clock = "with" if "start_times_ps" in arrays else "without"
    return f"{counts.shape[1]} × {counts.shape[2]} {counts.dtype} {clock} start times"


def is_trace_store(path: StrPath) -> bool:
    """Tell whether an HDF5 file is a run's trace file, finished or not."""
    with reading(path), h5py.File(path, "r", swmr=True) as file:
        return str(file.attrs.get("format")) == FORMAT.name


def finished_batches(path: StrPath) -> int:
    """Return the number of finished rows, with or without samples."""
    with _open(path) as file:
        return int(file["batches"][()])


def kept_batches(path: StrPath) -> Bools:
    """Return, for each finished row, whether its samples are in the file."""
    with _open(path) as file:
        finished = int(file["batches"][()])
        return file["kept"][:finished] > 0 if "kept" in file else np.ones(finished, bool)


def read_batches(
    path: StrPath, start: int = 0, stop: int | None = None, *, with_gaps: bool = False
) -> Iterator[Traces]:
    """Yield the traces of batches `start` to `stop`, by default all finished ones, a few MB at a time.

    A batch whose samples were not kept is an error, or is read as zeros if `with_gaps`.
    """
    with _open(path) as file:
        finished = int(file["batches"][()])
        stop = finished if stop is None else stop
        if stop > finished:
            raise ValueError(f"holds {finished} batches, but {stop} were expected")
        step = max(1, READ_SAMPLES // math.prod(file["traces"].shape[1:]))
        names = [name for name in DATASETS if name in file and not (with_gaps and name == "kept")]
        for row in range(start, stop, step):
            rows = slice(row, min(row + step, stop))
            yield from from_arrays({name: file[name][rows] for name in names})


@contextmanager
def _open(path: StrPath) -> Iterator[h5py.File]:
    with reading(path), h5py.File(path, "r", swmr=True, rdcc_nbytes=0) as file:
        FORMAT.check(file)
        yield file
