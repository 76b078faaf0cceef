"""Connecting a RunEngine to an analyzer and a catalog."""

import atexit
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tiled.queries import Key, KeyPresent

from ..callbacks.analyzer import Analyzer
from ..devices.digitizer import Digitizer
from .opening import as_catalog, is_trace_directory, last_scan_id, trace_directory
from .tags import read_calibration
from .writer import writer_for

# For each RunEngine, the analyzer's subscription and the engine's own source of scan IDs.
_attached: dict[Any, tuple[int, Callable[[Any], Any]]] = {}


def attach(run_engine: Any, catalog: Any, *digitizers: Digitizer, **options: Any) -> tuple[Any, Analyzer]:
    """Analyse every run of a RunEngine, and store it in a catalog.

    Scan IDs continue from the catalog's, and each digitizer starts with its latest calibrations there.
    Attaching a RunEngine again replaces its catalog and analyzer. If Python exits while a plan is paused,
    as a script does after Ctrl-C, the plan is aborted, so that the light goes off and the run is stored.

    Parameters
    ----------
    run_engine
        The RunEngine.
    catalog
        A folder or a Tiled server's address, as for `open_catalog`; or a Tiled client or a `Broker`.
    *digitizers
        The digitizers that plans will use. Their traces go inside the catalog's folder and move with it,
        unless you gave them a directory. With a server they need a directory that the server can read.
    **options
        Keywords for `Analyzer`, such as `calibration`, `method`, `track_gain` and `bin_width`.

    Returns
    -------
    catalog : CatalogOfBlueskyRuns
        The open catalog.
    analyzer : Analyzer
        Subscribe tables and plots to it: the RunEngine's own documents do not hold the results.

    Raises
    ------
    TypeError
        If an argument is of the wrong kind, such as an attenuator among the digitizers.
    FileFormatError, ConnectionError
        As for `open_catalog`.

    Examples
    --------
    >>> catalog, analyzer = attach(RE, "runs", tes)  # doctest: +SKIP
    """
    if not hasattr(type(run_engine), "subscribe") or not hasattr(run_engine, "scan_id_source"):
        raise TypeError(f"attach takes the RunEngine first, not a {type(run_engine).__name__}")
    for digitizer in digitizers:
        if not isinstance(digitizer, Digitizer):
            raise TypeError(f"attach takes only digitizers, not {getattr(digitizer, 'name', digitizer)!r}")
    analyzer = Analyzer(**options)
    catalog = as_catalog(catalog)
    for digitizer in digitizers:
        if digitizer.directory is None or is_trace_directory(Path(digitizer.directory)):
            digitizer.directory = trace_directory(catalog) or digitizer.directory
        digitizer.analyzer = analyzer
        for name in digitizer.channel_names if options.get("calibration") is None else ():
            for run in _latest_calibration_runs(catalog, name):
                analyzer.adopt(name, read_calibration(run, name))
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
    _before_threads_stop(lambda: _abort_if_paused(run_engine))


def _before_threads_stop(function: Callable[[], None]) -> None:
    """Call a function when Python exits, while the analyzer's thread and Tiled's still work.

    Python has no public hook that runs so early. Tiled and `concurrent.futures` stop their threads in this
    private one, and later hooks run first. A test of an interrupted script checks that. A Python without
    the hook gets `atexit`.
    """
    getattr(threading, "_register_atexit", atexit.register)(function)


def _abort_if_paused(run_engine: Any) -> None:
    if run_engine.state == "paused":
        run_engine.abort("Python exited while the plan was paused")


def _latest_calibration_runs(catalog: Any, name: str) -> list[Any]:
    """Return the latest calibration for continuous light and the latest for flashes, the older one first."""
    succeeded = KeyPresent(f"stop.analysis.{name}.calibration")
    runs = catalog.search(Key("start.bluesky_tes.experiment") == "calibration").search(succeeded)
    latest: dict[bool, Any] = {}
    for run in runs.values()[::-1]:
        latest.setdefault(run.stop["analysis"][name].get("serves") == ["flashes"], run)
        if len(latest) == 2:
            break
    return list(latest.values())[::-1]
