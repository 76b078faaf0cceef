"""Reading results back from a run, in the embedded catalog or in any Tiled server.

Every function takes the run and, if it has several digitizers, the name of one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..analysis.calibration import Calibration
from ..analysis.statistics.curve import G2
from ..analysis.statistics.separation import Separations, separation_statistics
from ..analysis.tags import LiveWindows, Tags
from ..analysis.traces import Traces
from ..callbacks.tagging import TAG_STREAMS
from ..formats.calibration_text import calibration_from_text
from ..formats.tag_hdf5 import LIVE_DATASETS, START_TIMES, TAG_DATASETS
from ..formats.trace_store import (
    DATASETS,
    digitizers_in,
    finished_batches,
    from_arrays,
    is_flight,
    path_of,
    read_batches,
)


def run_tags(run: Any, digitizer: str | None = None) -> Tags:
    """Return all of a run's tags, with their live windows and calibration."""
    name, summary = _analysis(run, digitizer)
    streams = {group: _stream(run, name, stream) for group, stream in TAG_STREAMS.items()}

    def column(dataset: str) -> NDArray[Any]:
        group, key = dataset.split("/")
        if not run.stop["num_events"][f"{name}_{TAG_STREAMS[group]}"]:
            return np.zeros(0, streams[group].metadata["data_keys"][key]["dtype_numpy"])
        return np.array(streams[group].base[key].read())

    has_clock = START_TIMES.split("/")[1] in streams["traces"].metadata["data_keys"]
    return Tags(
        **{field: column(dataset) for field, dataset in TAG_DATASETS.items()},
        live=LiveWindows(**{field: column(dataset) for field, dataset in LIVE_DATASETS.items()}),
        trace_duration=summary["trace_duration"],
        method=summary["method"],
        calibration=run_calibration(run, name),
        start_times_ps=column(START_TIMES) if has_clock else None,
    )


def run_calibration(run: Any, digitizer: str | None = None) -> Calibration:
    """Return the calibration that a run made or used."""
    return calibration_from_text(_table(run, digitizer, "calibration")["file_base64"][0])


def run_g2(run: Any, digitizer: str | None = None) -> G2:
    """Return the g2 that the analyzer stored. For other bins, call `g2` on `run_tags`."""
    table = _table(run, digitizer, "g2")
    values: dict[str, Any] = {field.name: table[field.name].to_numpy(copy=True) for field in fields(G2)}
    values.update({name: table[name].tolist()[0] for name in ("bin_width", "resolution", "method")})
    values["notes"] = tuple(table["notes"][0].splitlines())
    return G2(**values)


def run_separations(run: Any, digitizer: str | None = None) -> list[Separations]:
    """Return the pairs' separations at each delay of a delay scan."""
    return separations_by_delay(run, digitizer, run_tags(run, digitizer))


def separations_by_delay(run: Any, digitizer: str | None, tags: Tags) -> list[Separations]:
    """Do the same with the run's tags in hand, which are slow to read."""
    table = _table(run, digitizer, "separations")
    separations = separation_statistics(tags, 0).separations
    parts = np.split(separations, np.cumsum(table["two_photon_traces"].to_numpy())[:-1])
    return [Separations(delay, part) for delay, part in zip(table["delay_s"].tolist(), parts, strict=True)]


def run_traces(run: Any, start: int, stop: int, digitizer: str | None = None) -> Traces:
    """Return traces `start` to `stop` of a run, numbered as in its tags, and read no others.

    As in a slice, `stop` is left out and may lie past the end.
    """
    name, stream = raw_stream(run, digitizer)
    size = stream.metadata["data_keys"][f"{name}_traces"]["shape"][0]
    batches = batch_count(run, name, stream)
    if not 0 <= start < min(stop, batches * size):
        raise ValueError(f"{label(run)} has traces 0 to {batches * size}, and none from {start} to {stop}")
    rows = slice(start // size, min(-(-stop // size), batches))
    traces = Traces.concatenate(list(_read_rows(run, name, stream, rows)))
    return traces[start - rows.start * size : stop - rows.start * size]


def raw_streams(run: Any) -> dict[str, Any]:
    """Return the stream that holds each digitizer's traces."""
    streams = (run[name] for name in run)
    return {name: stream for stream in streams for name in digitizers_in(stream.metadata["data_keys"])}


def raw_stream(run: Any, digitizer: str | None) -> tuple[str, Any]:
    """Return a digitizer's name and the stream that holds its traces."""
    streams = raw_streams(run)
    name = _choose(run, digitizer, list(streams), "traces")
    return name, streams[name]


def batch_count(run: Any, name: str, stream: Any) -> int:
    """Return the number of a digitizer's finished batches."""
    if file := _file_to_trust(run, name, stream):
        return finished_batches(file)
    return stream.base[f"{name}_traces"].shape[0] if f"{name}_traces" in list(stream.base) else 0


def stop_of(run: Any) -> Mapping[str, Any]:
    """Return the stop document, which is empty if the run has not ended."""
    return run.metadata.get("stop") or {}


def label(run: Any) -> str:
    """Name a run in a message."""
    return f"run {run.start['uid'][:8]}"


def _file_to_trust(run: Any, name: str, stream: Any) -> Path | None:
    """Return the trace file if it may hold more than Tiled was told of: after a kill, or a broken flight."""
    data_keys, stop = stream.metadata["data_keys"], stop_of(run)
    file = path_of(digitizers_in(data_keys)[name])
    is_broken_flight = is_flight(data_keys) and stop.get("exit_status") != "success" and file.exists()
    return file if is_broken_flight or not stop else None


def _read_rows(run: Any, name: str, stream: Any, rows: slice) -> Iterator[Traces]:
    if file := _file_to_trust(run, name, stream):
        return read_batches(file, rows.start, rows.stop)
    stored = (dataset for dataset in DATASETS if f"{name}_{dataset}" in stream.metadata["data_keys"])
    return from_arrays({dataset: stream.base[f"{name}_{dataset}"][rows] for dataset in stored})


def _analysis(run: Any, digitizer: str | None) -> tuple[str, dict[str, Any]]:
    summaries = stop_of(run).get("analysis", {})
    name = _choose(run, digitizer, list(summaries), "analysis")
    if failure := summaries[name]["failure"]:
        raise ValueError(f"{label(run)} was not analysed: {failure}")
    return name, summaries[name]


def _choose(run: Any, digitizer: str | None, names: list[str], wanted: str) -> str:
    if not names:
        raise ValueError(f"{label(run)} holds no {wanted}")
    if digitizer is None and len(names) == 1:
        return names[0]
    if digitizer not in names:
        raise ValueError(f"{label(run)}: choose a digitizer among {', '.join(names)}")
    return digitizer


def _stream(run: Any, name: str, stream: str) -> Any:
    if f"{name}_{stream}" not in run.stop["num_events"]:
        raise ValueError(f"{label(run)} ({run.start.get('plan_name')}) holds no {stream}")
    return run[f"{name}_{stream}"]


def _table(run: Any, digitizer: str | None, stream: str) -> Any:
    name, _ = _analysis(run, digitizer)
    return _stream(run, name, stream).base["internal"].read()
