"""Analysing a stored run again, into a derived run."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..analysis.calibration import Calibration
from ..analysis.methods import CALIBRATION_SAMPLES, calibrate
from ..analysis.tags import Method
from ..callbacks.analyzer import Analyzer
from ..callbacks.relay import Document
from ..formats.atomic import StrPath
from ..streams.keys import digitizers_in
from .clients import as_run
from .joint import herald_of
from .layout import label, raw_streams, summaries_of
from .offline_run import OfflineRun
from .opening import as_catalog, trace_directory
from .raw import RawTraces
from .reading import bins_of
from .stored_stream import StoredStream
from .tags import read_calibration

OWN_KEYS = ("uid", "time", "scan_id", "plan_type", "versions")  # A derived run inherits all other metadata.


def reanalyze(
    catalog: Any,
    run: Any,
    calibration: Calibration | Mapping[str, Calibration] | None = None,
    *,
    method: Method | None = None,
    track_gain: bool = False,
    directory: StrPath | None = None,
    md: Mapping[str, Any] | None = None,
) -> Any:
    """Analyse a stored run again. The result is a new, derived run; the source does not change.

    The derived run shares the source's trace files, which this computer must be able to read. If the source
    kept only some of its batches, the others count as dead time.

    Parameters
    ----------
    catalog
        Where the derived run goes: a catalog, its folder or its address.
    run
        The source: a run from a catalog, or a databroker header.
    calibration
        One for all digitizers and channels, or one for each of their names. By default it is the run's own;
        if the run has none for the method, one is learned from its traces.
    method
        "weighted", "paper" or "flashes". The default is "weighted", or "flashes" with a calibration for that.
    track_gain
        Whether the analysis follows a drifting gain.
    directory
        Where the tag files go; by default, in the catalog's folder or beside the traces.
    md
        Metadata for the derived run.

    Returns
    -------
    BlueskyRun
        The derived run. Its start document names the source as ``source_run``.

    Raises
    ------
    ValueError
        If the run holds no traces, or kept none.
    FileNotFoundError
        If a trace file is missing.
    CalibrationError
        If a calibration has to be learned, and the traces do not allow it.
    TypeError
        If `catalog` or `run` is something else.

    Examples
    --------
    >>> derived = reanalyze(catalog, catalog[-1], method="paper")  # doctest: +SKIP
    """
    run = as_run(run)
    catalog = as_catalog(catalog, create=False)
    streams = _stored_streams(run)
    summaries = summaries_of(run)
    if calibration is None:
        own = {name: read_calibration(run, name) for name in summaries if summaries[name].get("calibration")}
        was_pulsed = any(summary.get("method") == "flashes" for summary in summaries.values())
        method = method or ("flashes" if was_pulsed else default_method(own))
        calibration = _own_or_learned(run, streams, own, method)
    method = method or default_method(calibration)
    directory = directory or trace_directory(catalog)
    bins = bins_of(next(iter(summaries.values()), {}))
    analyzer = Analyzer(
        calibration,
        method=method,
        track_gain=track_gain,
        directory=directory,
        **bins,
    )

    start = {key: value for key, value in run.start.items() if key not in OWN_KEYS}
    start.update(
        plan_name="reanalyze",
        plan_args={"method": method, "track_gain": track_gain},
        source_run=run.start["uid"],
        bluesky_tes=_experiment(run, streams, method),
    )
    derived = OfflineRun(catalog, analyzer, start | dict(md or {}))
    for stream in streams:
        derived.add_stream(stream.description(), stream.batches, stream.events())
    return derived.close()


def default_method(calibration: Any) -> Method:
    """Return "flashes" if the calibrations were made only for that, and otherwise "weighted"."""
    parts = list(calibration.values()) if isinstance(calibration, Mapping) else [calibration]
    is_for_flashes = all(
        isinstance(each, Calibration) and not (each.weighted or each.paper) for each in parts
    )
    return "flashes" if parts and is_for_flashes else "weighted"


def _stored_streams(run: Any) -> list[StoredStream]:
    by_name = raw_streams(run)
    if not by_name:
        raise ValueError(f"{label(run)} holds no traces")
    streams = {stream.item["id"]: stream for stream in by_name.values()}.values()
    return [
        StoredStream(
            run, [RawTraces(run, name, by_name) for name in digitizers_in(stream.metadata["data_keys"])]
        )
        for stream in streams
    ]


def _own_or_learned(
    run: Any, streams: Sequence[StoredStream], own: Mapping[str, Calibration], method: Method
) -> dict[str, Calibration]:
    herald = herald_of(run)
    calibrations = {}
    for stream in streams:
        for channel in stream.channels:
            if getattr(own.get(channel.name), method, None):
                calibrations[channel.name] = own[channel.name]
            elif not (herald.get("channel") == channel.name and "threshold" in herald):
                calibrations[channel.name] = calibrate(channel.first_kept(CALIBRATION_SAMPLES), method=method)
    return calibrations


def _experiment(run: Any, streams: Sequence[StoredStream], method: Method) -> Document:
    """Return what the analyzer is to do with the derived run."""
    plan = dict(run.start.get("bluesky_tes", {}))
    kind = plan.get("experiment", "scan" if run.start.get("motors") else "cw")
    if kind == "calibration" or (run.start.get("motors") and not all(stream.rows for stream in streams)):
        plan, kind = {}, "mixed"  # The light changed in ways that the analyzer cannot follow: only tags.
    elif kind == "pairs" and any(stream.has_lost_readings for stream in streams):
        plan, kind = {}, "scan"
    if method == "flashes":
        kind = {"cw": "pulsed", "scan": "pulsed_scan"}.get(kind, kind)
    herald = {"herald": herald_of(run)} if herald_of(run) else {}
    plan.pop("track_gain", None)
    return plan | herald | {"experiment": kind, "method": method}
