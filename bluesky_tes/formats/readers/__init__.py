"""One reader for each kind of trace file, and the choice between them."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py

from .. import lecroy
from ..options import ReadOptions
from ..records import LONGEST_TRACE, SHORTEST_TRACE, OpenFile, Records
from ..trace_store import is_trace_store
from .hdf5 import read_hdf5
from .layout import check_rows_are_traces, without_times
from .numpy_files import read_npy, read_npz, read_raw
from .stored_run import StoredRun
from .text import read_text
from .text_table import text_encoding
from .vendor import is_vendor_file, read_vendor

UNREADABLE = {
    b"trace,time_s,": "holds tags, not traces",
    b"PQTTTR": "holds tags, not traces",
    b"lag_s,g2,": "holds a correlation, not traces",
    b"MATLAB 5.0": "is in MATLAB's older format: save it with -v7.3, which is HDF5",
    b"\x1f\x8b\x08": "is compressed with gzip: unpack it first",
}


def open_file(path: Path, options: ReadOptions, closing: ExitStack) -> OpenFile:
    """Read a file's header, and leave to `closing` what must stay open for loading its traces.

    The first bytes choose the reader, since endings such as .dat and .bin say little.
    """
    with path.open("rb") as file:
        head = file.read(128)
    suffix = path.suffix.lower()
    if not head:
        raise ValueError("is empty")
    for mark, cause in UNREADABLE.items():
        if head.startswith(mark):
            raise ValueError(cause)
    if options.dtype is not None:
        records = _one_channel(read_raw(path, options), options)
    elif lecroy.is_waveform(head) or suffix == ".trc":
        records = _one_channel(lecroy.read_trc(path), options)
    elif head.startswith(b"\x93NUMPY") or suffix == ".npy":
        records = _array(read_npy(path, options), options)
    elif head.startswith(b"PK\x03\x04") or suffix == ".npz":
        records = _array(read_npz(path, options, closing), options)
    elif h5py.is_hdf5(path):
        if is_trace_store(path):
            return StoredRun.open(path, options)
        records = _array(read_hdf5(path, options, closing), options)
    elif suffix in (".h5", ".hdf5"):
        raise ValueError("is truncated, or is not an HDF5 file")
    elif is_vendor_file(path, head) or not text_encoding(head):
        records = read_vendor(path, options)
    else:
        records = read_text(path, options)
    return _complete(records, options)


def _one_channel(records: Records, options: ReadOptions) -> Records:
    if options.channel is not None:
        raise ValueError("has no channels to choose from: leave out --channel")
    return records


def _array(records: Records, options: ReadOptions) -> Records:
    if not options.layout:
        check_rows_are_traces(records)
    return without_times(_one_channel(records, options), options)


def _complete(records: Records, options: ReadOptions) -> Records:
    """Apply the user's options, and check that nothing is missing."""
    if options.sample_interval or options.volts_per_count:
        records = replace(
            records,
            sample_interval=options.sample_interval or records.sample_interval,
            volts_per_count=options.volts_per_count or records.volts_per_count,
        )
    traces, samples = records.shape
    if not traces or not samples:
        raise ValueError("holds no samples")
    if samples < SHORTEST_TRACE:
        hint = "; if each column is a trace, give --layout columns" if traces >= SHORTEST_TRACE else ""
        raise ValueError(f"holds traces of only {samples} samples{hint}")
    if samples > LONGEST_TRACE:
        raise ValueError(f"holds traces of {samples:,} samples, and the limit is {LONGEST_TRACE:,}")
    if records.sample_interval is None:
        raise ValueError("does not state its sample interval in a known unit: give --sample-interval")
    if records.volts_per_count is None and records.counts.dtype.kind in "iu":
        raise ValueError("holds integer counts but no scale: give --volts-per-count")
    if records.start_times_ps is not None and records.start_times_ps.shape != (traces,):
        raise ValueError(f"holds {records.start_times_ps.size} start times for {traces} traces")
    return records
