"""Runs made without a RunEngine: from files, and from other runs."""

import os
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.calibration import Calibration
from ..analysis.methods import CALIBRATION_SAMPLES, calibrate
from ..analysis.tags import Method
from ..analysis.traces import Traces
from ..callbacks.analyzer import Analyzer
from ..callbacks.results import SOURCE
from ..devices.trace_stream import TraceStream
from ..formats.atomic import StrPath
from ..formats.inputs import Inputs
from ..formats.trace_files import stream_traces
from ..formats.trace_store import digitizers_in, path_of, read_batches
from .embedded import trace_directory, writer_for
from .offline_run import OfflineRun
from .reading import batch_count, label, raw_streams, run_calibration, run_traces, stop_of

OWN_KEYS = ("uid", "time", "scan_id", "plan_type", "versions")  # A derived run inherits all other metadata.


def import_files(
    catalog: Any,
    source: Inputs,
    *,
    calibration: Calibration | None = None,
    method: Method = "weighted",
    digitizer: str = "tes",
    directory: StrPath | None = None,
    md: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Copy traces from files into a new run, and return it. If a file is bad, no run is made.

    Parameters
    ----------
    catalog
        Where the run goes.
    source, options
        As for `read_traces`.
    calibration, method
        If there is a calibration, the run is analysed with it.
    digitizer
        The name under which the traces are stored.
    directory
        Where the copy goes; needed only for a facility's catalog.
    md
        Metadata for the run.
    """
    directory = directory or trace_directory(catalog)
    if directory is None:
        raise ValueError("give a directory for the traces, one that the catalog's server can read")
    emit = writer_for(catalog) if calibration is None else _analyzer(catalog, calibration, method, directory)
    stream = _copy(stream_traces(source, **options), digitizer, Path(directory))
    sources = [source] if isinstance(source, str | os.PathLike) else list(source)
    start = {
        "plan_name": "import_files",
        "plan_args": {"source": [str(Path(name).absolute()) for name in sources]},
        "detectors": [digitizer],
    }
    run = OfflineRun(catalog, emit, start | dict(md or {}))
    run.add_stream({"name": "primary", "data_keys": stream.data_keys}, stream.writer.batches)
    return run.close()


def reanalyze(
    catalog: Any,
    run: Any,
    calibration: Calibration | Mapping[str, Calibration] | None = None,
    *,
    method: Method = "weighted",
    directory: StrPath | None = None,
    md: Mapping[str, Any] | None = None,
) -> Any:
    """Analyse a stored run anew, into a derived run that names it as ``source_run``, and return that.

    The derived run shares the trace files, which this process must be able to read.

    Parameters
    ----------
    catalog
        Where the derived run goes.
    run
        The source, which is not changed.
    calibration
        As for `Analyzer`. By default the run's own, or failing that one learned from its traces.
    method
        "weighted" or "paper".
    directory
        Where the tag files go; by default, in the catalog's folder or beside the traces.
    md
        Metadata for the derived run.
    """
    streams = raw_streams(run)
    if not streams:
        raise ValueError(f"{label(run)} holds no traces")
    for name, stream in streams.items():
        file = path_of(digitizers_in(stream.metadata["data_keys"])[name])
        if not file.is_file():
            raise FileNotFoundError(f"{label(run)}: its trace file, {file}, is not there")
    calibration = calibration or {
        name: _own_calibration(run, name, streams[name], method) for name in streams
    }
    emit = _analyzer(catalog, calibration, method, directory or trace_directory(catalog))
    start = {key: value for key, value in run.start.items() if key not in OWN_KEYS}
    start.update(plan_name="reanalyze", plan_args={"method": method}, source_run=run.start["uid"])
    # A calibration run is to be tagged, not learned from, and a killed delay scan has lost its delays.
    experiment = start.get("bluesky_tes", {}).get("experiment")
    if experiment == "calibration" or (experiment == "pairs" and not stop_of(run)):
        start["bluesky_tes"] = {"experiment": "mixed"}
    derived = OfflineRun(catalog, emit, start | dict(md or {}))
    for stream in {stream.item["id"]: stream for stream in streams.values()}.values():
        names = digitizers_in(stream.metadata["data_keys"])
        has_events = stop_of(run) and "internal" in list(stream.base)
        rows = stream.base["internal"].read().to_dict("records") if has_events else []
        batches = min(batch_count(run, name, stream) for name in names)
        derived.add_stream(_raw_description(stream, rows[0] if rows else ()), batches, rows)
    return derived.close()


def _raw_description(stream: Any, columns: Container[str]) -> dict[str, Any]:
    """Describe a stream's traces and those of its `columns` that did not come from an earlier analysis."""
    metadata = stream.metadata_copy()[0]
    files = digitizers_in(metadata["data_keys"]).values()
    data_keys = {
        key: description
        for key, description in metadata["data_keys"].items()
        if description["source"] in files or (key in columns and description["source"] != SOURCE)
    }
    for description in data_keys.values():
        description.pop("object_name", None)
    return {"name": stream.item["id"], "data_keys": data_keys, "configuration": metadata.get("configuration")}


def _copy(batches: Iterable[Traces], digitizer: str, directory: Path) -> TraceStream:
    """Store each trace as a batch of its own, since files hold any number, each with its own scale."""
    made: list[TraceStream] = []  # A file of a wider type, or without a clock, calls for a new copy.
    try:
        example = None
        for traces in batches:
            common = _common_layout(example or traces[0], traces)
            if common is not example:
                example = common
                made.append(TraceStream(digitizer, directory, example))
                for earlier in read_batches(made[-2].writer.path) if len(made) > 1 else ():
                    _append(made[-1], earlier, example)
            _append(made[-1], traces, common)
        kept = made.pop()
        kept.writer.close()
        return kept
    finally:
        for stream in made:
            stream.writer.close()
            stream.writer.path.unlink()


def _common_layout(example: Traces, traces: Traces) -> Traces:
    """Return a trace whose type and clock serve both: `example` itself, if it will do."""
    dtype = np.result_type(example.counts, traces.counts)
    starts = None if traces.start_times_ps is None else example.start_times_ps
    if dtype == example.counts.dtype and starts is example.start_times_ps:
        return example
    return replace(example, counts=example.counts.astype(dtype), start_times_ps=starts)


def _append(stream: TraceStream, traces: Traces, example: Traces) -> None:
    counts = traces.counts.astype(example.counts.dtype, copy=False)
    starts = None if example.start_times_ps is None else traces.start_times_ps
    stream.writer.append(replace(traces, counts=counts, start_times_ps=starts), batches=len(traces))


def _own_calibration(run: Any, name: str, stream: Any, method: Method) -> Calibration:
    if stop_of(run).get("analysis", {}).get(name, {}).get("calibration"):
        return run_calibration(run, name)
    samples = stream.metadata["data_keys"][f"{name}_traces"]["shape"][1]
    return calibrate(run_traces(run, 0, max(1, CALIBRATION_SAMPLES // samples), name), method=method)


def _analyzer(catalog: Any, calibration: Any, method: Method, directory: StrPath | None) -> Analyzer:
    analyzer = Analyzer(calibration, method=method, directory=directory)
    analyzer.subscribe(writer_for(catalog))
    return analyzer
