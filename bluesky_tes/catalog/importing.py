"""Making a run from trace files."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.calibration import Calibration
from ..analysis.tags import Method
from ..analysis.traces import Traces
from ..callbacks.analyzer import Analyzer
from ..devices.trace_stream import TraceStream
from ..formats.atomic import StrPath
from ..formats.inputs import Inputs
from ..formats.trace_files import stream_traces
from ..formats.trace_store import read_batches
from .offline_run import OfflineRun
from .opening import as_catalog, trace_directory
from .reanalysis import default_method

Channel = int | str


def import_files(
    catalog: Any,
    source: Inputs,
    *,
    calibration: Calibration | Mapping[str, Calibration] | None = None,
    method: Method | None = None,
    track_gain: bool = False,
    digitizer: str = "tes",
    channels: Sequence[Channel] | Mapping[str, Channel] = (),
    directory: StrPath | None = None,
    md: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Copy traces from files into a new run. If a file is bad, no run is made.

    Parameters
    ----------
    catalog
        Where the run goes: a catalog, its folder or its address.
    source
        A file, a folder, a glob or a list of them, as for `read_traces`.
    calibration
        If given, the run is analysed with it. For several channels, map each one's name to its calibration.
    method
        "weighted", "paper" or "flashes". The default is "weighted", or "flashes" with a calibration for that.
    track_gain
        Whether the analysis follows a drifting gain.
    digitizer
        The name under which the traces are stored.
    channels
        Several channels of the files, recorded together. ``[1, 2]`` stores them as ``tes_1`` and ``tes_2``,
        and ``{"a": 1, "b": 2}`` as ``tes_a`` and ``tes_b``.
    directory
        Where the copy goes. It is needed only for a server's catalog.
    md
        Metadata for the run.
    **options
        Keywords for `read_traces`, such as `sample_interval` in seconds.

    Returns
    -------
    BlueskyRun
        The new run. If its analysis failed, it still holds the traces.

    Raises
    ------
    FileFormatError
        If a file cannot be read.
    ValueError
        If the channels differ in their number of traces, or a needed `directory` is missing.

    Examples
    --------
    >>> run = import_files(catalog, "scope/*.trc", calibration=calibration)  # doctest: +SKIP
    """
    reading = _options_by_name(digitizer, channels, options)
    method = method or default_method(calibration)
    analyzer = None if calibration is None else Analyzer(calibration, method=method, track_gain=track_gain)
    catalog = as_catalog(catalog)
    directory = directory or trace_directory(catalog)
    if directory is None:
        raise ValueError("give a directory for the traces, one that the catalog's server can read")
    sources = [source] if isinstance(source, str | os.PathLike) else list(source)
    data_keys, traces = _copy_channels(sources, reading, Path(directory), digitizer if channels else None)
    start = {
        "plan_name": "import_files",
        "plan_args": {"source": [str(Path(name).absolute()) for name in sources]},
        "detectors": [digitizer],
        **({"bluesky_tes": {"experiment": "pulsed"}} if method == "flashes" else {}),
    }
    run = OfflineRun(catalog, analyzer, start | dict(md or {}))
    run.add_stream({"name": "primary", "data_keys": data_keys}, traces)
    return run.close()


def channel_name(digitizer: str, channel: Channel) -> str:
    """Return the name under which a file's channel is stored."""
    return digitizer + "_" + re.sub(r"\W", "_", str(channel), flags=re.ASCII)


def _options_by_name(
    digitizer: str, channels: Sequence[Channel] | Mapping[str, Channel], options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Return the keywords for `stream_traces` for each name in the run."""
    if not channels:
        return {digitizer: options}
    if isinstance(channels, str | int) or options.get("channel") is not None:
        raise ValueError("give either one channel, or a list of channels such as [1, 2]")
    labels = channels.items() if isinstance(channels, Mapping) else [(each, each) for each in channels]
    reading = {channel_name(digitizer, label): options | {"channel": channel} for label, channel in labels}
    if len({str(each["channel"]) for each in reading.values()}) < len(channels):
        raise ValueError(f"the channels must be different, not {channels}")
    return reading


def _copy_channels(
    sources: Inputs, reading: Mapping[str, dict[str, Any]], directory: Path, device: str | None
) -> tuple[dict[str, Any], int]:
    """Copy each channel to a trace file, or leave none. Return their data keys and the number of traces."""
    with ExitStack() as undo:
        streams = {}
        for name, options in reading.items():
            streams[name] = _copy(stream_traces(sources, **options), name, directory, device)
            undo.callback(streams[name].writer.path.unlink)
        counts = {name: stream.writer.batches for name, stream in streams.items()}
        if len(set(counts.values())) > 1:
            raise ValueError(f"channels that were recorded together have equally many traces, not {counts}")
        undo.pop_all()
    data_keys = {column: key for stream in streams.values() for column, key in stream.data_keys.items()}
    return data_keys, min(counts.values())


def _copy(batches: Iterable[Traces], name: str, directory: Path, device: str | None) -> TraceStream:
    """Store each trace as its own batch, because files differ in their number of traces and their scale."""
    made: list[TraceStream] = []  # A file with a wider type, or without a clock, starts a new copy.
    try:
        example = None
        for traces in batches:
            common = _common_layout(example or traces[0], traces)
            if common is not example:
                example = common
                made.append(TraceStream(name, directory, example, digitizer=device))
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
    """Return a trace whose type and clock suit both arguments: `example` itself, if possible."""
    dtype = np.result_type(example.counts, traces.counts)
    starts = None if traces.start_times_ps is None else example.start_times_ps
    if dtype == example.counts.dtype and starts is example.start_times_ps:
        return example
    return replace(example, counts=example.counts.astype(dtype), start_times_ps=starts)


def _append(stream: TraceStream, traces: Traces, example: Traces) -> None:
    counts = traces.counts.astype(example.counts.dtype, copy=False)
    starts = None if example.start_times_ps is None else traces.start_times_ps
    stream.writer.append(replace(traces, counts=counts, start_times_ps=starts), batches=len(traces))
