"""The file in which a run's traces are stored, one row a batch. It can be read while it is written.

``batches`` counts the finished rows. It is raised only once a row is on disk, so whatever ends the
writer, the rows that it counts are whole.
"""

import errno
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..analysis.traces import Traces
from .atomic import StrPath
from .errors import reading
from .versions import Format

FORMAT = Format("bluesky-tes traces", 1)
DATASETS = ("traces", "scale", "start_times_ps")
SCALE_COLUMNS = ("sample_interval", "volts_per_count", "offset", "clip_low", "clip_high")
CHUNK_BYTES = 1 << 22
CHUNK_ROWS = 32
READ_SAMPLES = 5_000_000  # Rows shorter than this are read several at a time.
RESERVE_BYTES = 1 << 25  # Left free on the disk, so that the run can still be closed and catalogued.

Arrays = Mapping[str, NDArray[Any]]


def to_arrays(traces: Traces, batches: int = 1) -> Arrays:
    """Lay traces out as rows of the datasets."""
    clip_levels = traces.clip_levels or (np.nan, np.nan)
    scale = np.array([traces.sample_interval, traces.volts_per_count, traces.offset, *clip_levels])
    counts = traces.counts.astype(traces.counts.dtype.newbyteorder("="), copy=False)
    arrays = {"traces": counts.reshape(batches, -1, traces.samples), "scale": np.tile(scale, (batches, 1))}
    if traces.start_times_ps is not None:
        arrays["start_times_ps"] = np.asarray(traces.start_times_ps, np.int64).reshape(batches, -1)
    return arrays


def from_arrays(arrays: Arrays) -> Iterator[Traces]:
    """Undo `to_arrays`, starting new `Traces` wherever the scale changes."""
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
    """A new trace file, for batches laid out like `example`."""

    def __init__(self, path: Path, example: Traces) -> None:
        self.path = path
        self.batches = 0
        self._layout = _layout(to_arrays(example))
        path.parent.mkdir(parents=True, exist_ok=True)
        self._require_space(0)
        self._file = h5py.File(path, "x", libver=("v110", "latest"), rdcc_nbytes=0)
        FORMAT.stamp(self._file)
        self._datasets = {name: self._create(name, rows) for name, rows in to_arrays(example).items()}
        self._datasets["scale"].attrs["columns"] = ", ".join(SCALE_COLUMNS)
        self._counter = self._file.create_dataset("batches", data=0)
        self._file.swmr_mode = True

    def append(self, traces: Traces, batches: int = 1) -> None:
        """Add traces as one or more batches."""
        arrays = to_arrays(traces, batches)
        if _layout(arrays) != self._layout:
            raise ValueError(f"the batches changed in mid-run, from {self._layout} to {_layout(arrays)}")
        self._require_space(traces.counts.nbytes)
        for name, rows in arrays.items():
            dataset = self._datasets[name]
            dataset.resize(max(len(dataset), self.batches + batches), axis=0)
            dataset[self.batches : self.batches + batches] = rows
            dataset.flush()
        self.keep(self.batches + batches)

    def keep(self, batches: int) -> None:
        """Count this many batches as finished; the next ones overwrite any beyond."""
        self._counter[()] = self.batches = batches
        self._counter.flush()

    def close(self) -> None:
        # Finished batches are on disk already, and a failed write has been reported by `append`.
        with suppress(OSError, RuntimeError):
            self._file.close()

    def _create(self, name: str, rows: NDArray[Any]) -> h5py.Dataset:
        shape = rows.shape[1:]
        chunks = (chunk_rows(shape, rows.dtype), *shape)
        return self._file.create_dataset(
            name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=chunks, fill_time="never"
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
    """Tell a trace file, finished or not, from other HDF5 files."""
    with reading(path), h5py.File(path, "r", swmr=True) as file:
        return str(file.attrs.get("format")) == FORMAT.name


def finished_batches(path: StrPath) -> int:
    """Return the number of batches that can be read."""
    with _open(path) as file:
        return int(file["batches"][()])


def read_batches(path: StrPath, start: int = 0, stop: int | None = None) -> Iterator[Traces]:
    """Yield the traces of batches `start` to `stop`, by default all finished ones, a few MB at a time."""
    with _open(path) as file:
        finished = int(file["batches"][()])
        stop = finished if stop is None else stop
        if stop > finished:
            raise ValueError(f"holds {finished} batches, but {stop} were expected")
        step = max(1, READ_SAMPLES // math.prod(file["traces"].shape[1:]))
        for row in range(start, stop, step):
            rows = slice(row, min(row + step, stop))
            yield from from_arrays({name: file[name][rows] for name in DATASETS if name in file})


def digitizers_in(data_keys: Mapping[str, Any]) -> dict[str, str]:
    """Return the name of each digitizer among a stream's data keys, with the URI of its trace file."""
    names = (key.removesuffix("_traces") for key in data_keys if key.endswith("_traces"))
    return {
        name: data_keys[f"{name}_traces"]["source"]
        for name in names
        if f"{name}_sample" in data_keys[f"{name}_traces"].get("dims", ())
    }


def is_flight(data_keys: Mapping[str, Any]) -> bool:
    """Tell whether a stream's batches come without events."""
    return all("external" in key for key in data_keys.values())


def uri_of(path: Path) -> str:
    """Spell a path as Tiled reads it, which is without percent escapes."""
    return f"file://localhost/{path.absolute().as_posix().removeprefix('/')}"


def path_of(uri: str) -> Path:
    """Undo `uri_of`."""
    return Path("/", uri.removeprefix("file://localhost/"))


@contextmanager
def _open(path: StrPath) -> Iterator[h5py.File]:
    with reading(path), h5py.File(path, "r", swmr=True, rdcc_nbytes=0) as file:
        FORMAT.check(file)
        yield file
