"""Tags in HDF5, the format that keeps all of them."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from ..analysis.tags import Flag, FlashTable, LiveWindows, Tags, absolute_times_ps
from .atomic import StrPath
from .calibration_file import read_calibration, write_calibration
from .errors import FileFormatError, reading
from .versions import Format, open_hdf5

FORMAT = Format("bluesky-tes tags", 2)
CHUNK_ROWS = 4096
WRITTEN_ROWS = 50_000  # Photons and traces to gather for one write, which costs 10 ms however small.

# Where the arrays of `Tags`, `LiveWindows` and `FlashTable` are stored.
TAG_DATASETS = {
    "trace": "photons/trace",
    "time": "photons/time_s",
    "time_error": "photons/time_error_s",
    "amplitude": "photons/amplitude",
    "photon_number": "photons/photon_number",
    "flags": "photons/flags",
    "baseline": "traces/baseline_v",
    "noise_ratio": "traces/noise_ratio",
    "trace_flags": "traces/flags",
}
LIVE_DATASETS = {"trace": "live/trace", "start": "live/start_s", "stop": "live/stop_s"}
FLASH_DATASETS = {
    "trace": "flashes/trace",
    "time": "flashes/time_s",
    "photon_number": "flashes/photon_number",
    "confidence": "flashes/confidence",
    "flags": "flashes/flags",
    "amplitude": "flashes/amplitude",
}
START_TIMES = "traces/start_time_ps"
APPLIED_GAIN = "traces/applied_gain"
ABSOLUTE_TIMES = "photons/absolute_time_ps"
# A file written during a run counts the complete rows of each group, in case its writer is killed.
FINISHED_ROWS, GROUPS = "finished_rows", ("photons", "traces", "live", "flashes")


def write_hdf5(batches: Iterable[Tags], path: Path) -> None:
    """Write consecutive batches, numbering their traces on."""
    with h5py.File(path, "w") as file:
        held: list[Tags] = []
        rows = 0
        for tags in batches:
            held.append(tags)
            rows += len(tags) + tags.trace_count
            if rows >= WRITTEN_ROWS:
                append_tags(file, Tags.concatenate(held))
                held, rows = [], 0
        if held:
            append_tags(file, Tags.concatenate(held))


def append_tags(file: h5py.File, tags: Tags) -> None:
    """Add the next batch to a file that is new or holds the earlier ones."""
    is_first = "format" not in file.attrs
    if is_first:
        _write_header(file, tags)
    first_trace = 0 if is_first else len(file[TAG_DATASETS["trace_flags"]])
    has_clock = is_first or START_TIMES in file
    if is_first or tags.trace_duration > file.attrs["trace_duration_s"]:
        file.attrs["trace_duration_s"] = tags.trace_duration
    for table, datasets in ((tags, TAG_DATASETS), (tags.live, LIVE_DATASETS), (tags.flashes, FLASH_DATASETS)):
        if table is None:
            continue
        for column, name in datasets.items():
            values = getattr(table, column)
            _append(file, name, values + first_trace if column == "trace" else values)
    if tags.gain is not None:
        _append(file, APPLIED_GAIN, tags.gain)
    for name, times in ((START_TIMES, tags.start_times_ps), (ABSOLUTE_TIMES, absolute_times_ps(tags))):
        if has_clock and times is not None:
            _append(file, name, times)
        elif name in file:
            del file[name]


def mark_finished(file: h5py.File) -> None:
    """Put the rows so far on disk, and then count them as complete."""
    file.flush()
    rows = [len(next(iter(file[group].values()))) if group in file else 0 for group in GROUPS]
    file.require_dataset(FINISHED_ROWS, (len(GROUPS),), "int64")[:] = rows
    file.flush()


def read_hdf5(path: StrPath) -> Tags:
    """Read a tag file. If its run is still going on, or was killed, read the part that is complete."""
    with _open(path) as file:
        FORMAT.check(file)
        finished = dict(zip(GROUPS, file[FINISHED_ROWS][:], strict=True)) if FINISHED_ROWS in file else {}

        def read(name: str) -> NDArray[Any]:
            return file[name][: finished.get(name.split("/")[0])]

        def columns(datasets: dict[str, str]) -> dict[str, Any]:
            return {column: read(name) for column, name in datasets.items()}

        return Tags(
            **columns(TAG_DATASETS),
            live=LiveWindows(**columns(LIVE_DATASETS)),
            trace_duration=float(file.attrs["trace_duration_s"]),
            method=file.attrs["method"],
            calibration=read_calibration(file["calibration"]) if "calibration" in file else None,
            start_times_ps=read(START_TIMES) if START_TIMES in file else None,
            gain=read(APPLIED_GAIN) if APPLIED_GAIN in file else None,
            flashes=FlashTable(**columns(FLASH_DATASETS)) if "flashes" in file else None,
        )


@contextmanager
def _open(path: StrPath) -> Iterator[h5py.File]:
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open_hdf5(path))
        except FileFormatError as error:  # HDF5 opens a file that was never closed only in SWMR mode.
            try:
                file = stack.enter_context(h5py.File(path, "r", swmr=True))
            except OSError:
                raise error from None
            stack.enter_context(reading(path))
        yield file


def _write_header(file: h5py.File, tags: Tags) -> None:
    FORMAT.stamp(file)
    file.attrs["method"] = tags.method
    file.attrs["flag_meanings"] = ", ".join(f"{flag.value}: {flag.name}" for flag in Flag)
    if tags.calibration is not None:
        file.attrs["calibration_id"] = tags.calibration.id
        write_calibration(tags.calibration, file.create_group("calibration"))


def _append(file: h5py.File, name: str, values: NDArray[Any]) -> None:
    if name not in file:
        file.create_dataset(name, (0,), values.dtype, maxshape=(None,), chunks=(CHUNK_ROWS,), fletcher32=True)
    dataset = file[name]
    end = len(dataset)
    dataset.resize((end + len(values),))
    dataset[end:] = values
