"""Wiring a RunEngine to an analyzer and a catalog."""

import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tiled.queries import Key, KeyPresent

from ..callbacks.analyzer import Analyzer
from ..devices.digitizer import Digitizer
from .embedded import is_trace_directory, last_scan_id, open_catalog, trace_directory, writer_for
from .reading import run_calibration

# For each RunEngine, the analyzer's subscription and the engine's own source of scan IDs.
_attached: dict[Any, tuple[int, Callable[[Any], Any]]] = {}


def attach(run_engine: Any, catalog: Any, *digitizers: Digitizer, **options: Any) -> tuple[Any, Analyzer]:
    """Analyse every run of a RunEngine and store it in a catalog. Return the catalog and the analyzer.

    Scan IDs go on from the catalog's, and each digitizer starts with the catalog's latest calibration of it.
    Attaching a RunEngine again replaces its catalog and analyzer. If Python exits while a plan is paused,
    as a script does after Ctrl-C, the plan is aborted, so that the light goes off and the run is stored.

    Parameters
    ----------
    run_engine
        The RunEngine.
    catalog
        A folder, as for `open_catalog`, or a Tiled client.
    digitizers
        Their traces go inside the catalog's folder, and so move with it, unless you gave them a directory.
    options
        Keywords for `Analyzer`.
    """
    for digitizer in digitizers:
        if not isinstance(digitizer, Digitizer):
            raise TypeError(f"attach takes only digitizers, not {getattr(digitizer, 'name', digitizer)!r}")
    if isinstance(catalog, str | os.PathLike):
        catalog = open_catalog(catalog)
    analyzer = Analyzer(**options)
    for digitizer in digitizers:
        if digitizer.directory is None or is_trace_directory(Path(digitizer.directory)):
            digitizer.directory = trace_directory(catalog) or digitizer.directory
        if options.get("calibration") is None:
            for run in _calibration_runs(catalog, digitizer.name).values().tail(1):
                analyzer.calibrations[digitizer.name] = run_calibration(run, digitizer.name)
    analyzer.subscribe(writer_for(catalog))
    _connect(run_engine, catalog, analyzer)
    return catalog, analyzer


def _connect(run_engine: Any, catalog: Any, analyzer: Analyzer) -> None:
    if run_engine in _attached:
        token, run_engine.scan_id_source = _attached[run_engine]
        run_engine.unsubscribe(token)
    next_in_engine = run_engine.scan_id_source
    _attached[run_engine] = run_engine.subscribe(analyzer), next_in_engine
    run_engine.scan_id_source = lambda md: next_in_engine(
        {**md, "scan_id": max(md.get("scan_id", 0), last_scan_id(catalog))}
    )
    # `atexit` would be too late: by then our threads have stopped, and so has Tiled, which uses this hook.
    threading._register_atexit(_abort_if_paused, run_engine)  # type: ignore[attr-defined]


def _abort_if_paused(run_engine: Any) -> None:
    if run_engine.state == "paused":
        run_engine.abort("Python exited while the plan was paused")


def _calibration_runs(catalog: Any, digitizer: str) -> Any:
    succeeded = KeyPresent(f"stop.analysis.{digitizer}.calibration")
    return catalog.search(Key("start.bluesky_tes.experiment") == "calibration").search(succeeded)
