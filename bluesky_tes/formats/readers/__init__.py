"""One reader for each kind of trace file, and the choice between them."""

from dataclasses import replace
from pathlib import Path

from .. import lecroy
from ..options import ReadOptions
from ..records import Records
from .hdf5 import read_hdf5
from .numpy_files import read_npy, read_npz, read_raw

SHORTEST_TRACE = 8
LONGEST_TRACE = 2_000_000_000


def open_records(path: Path, options: ReadOptions) -> Records:
    """Read a file's header, apply the user's options, and check that nothing is missing."""
    records = _read(path, options)
    records = replace(
        records,
        sample_interval=options.sample_interval or records.sample_interval,
        volts_per_count=options.volts_per_count or records.volts_per_count,
    )
    traces, samples = records.counts.shape
    if not traces or not samples:
        raise ValueError("holds no samples")
    if samples < SHORTEST_TRACE:
        hint = "; if each column is a trace, give --layout columns" if traces >= SHORTEST_TRACE else ""
        raise ValueError(f"holds traces of only {samples} samples{hint}")
    if samples > LONGEST_TRACE:
        raise ValueError(f"holds traces of {samples:,} samples, and the limit is {LONGEST_TRACE:,}")
    if records.sample_interval is None:
        raise ValueError("does not state its sample interval: give --sample-interval")
    if records.volts_per_count is None and records.counts.dtype.kind in "iu":
        raise ValueError("holds integer counts but no scale: give --volts-per-count")
    if records.start_times_ps is not None and records.start_times_ps.shape != (traces,):
        raise ValueError(f"holds {records.start_times_ps.size} start times for {traces} traces")
    return records


def _read(path: Path, options: ReadOptions) -> Records:
    """Choose the reader by the file's first bytes, since endings such as .dat and .bin say little."""
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise ValueError("is empty")
    if options.dtype is not None:
        records = read_raw(path, options)
    elif head.startswith(b"\x93NUMPY") or path.suffix == ".npy":
        records = read_npy(path, options)
    elif head.startswith(b"PK\x03\x04") or path.suffix == ".npz":
        records = read_npz(path, options)
    elif head.startswith(b"\x89HDF") or path.suffix in (".h5", ".hdf5", ".mat"):
        records = read_hdf5(path, options)
    elif lecroy.is_waveform(head) or path.suffix == ".trc":
        records = lecroy.read_trc(path)
    else:
        raise ValueError("is of no known format")
    if options.channel is not None:
        raise ValueError("has no channels to choose from: leave out --channel")
    return records
