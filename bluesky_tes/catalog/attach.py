"""Wiring a RunEngine to an analyzer and a catalog."""

import os
from typing import Any

from tiled.queries import Key, KeyPresent

from ..callbacks.analyzer import Analyzer
from ..devices.digitizer import Digitizer
from .embedded import last_scan_id, open_catalog, trace_directory, writer_for
from .reading import run_calibration


def attach(run_engine: Any, catalog: Any, *digitizers: Digitizer, **options: Any) -> tuple[Any, Analyzer]:
    """Analyse every run of a RunEngine and store it in a catalog. Return the catalog and the analyzer.

    Scan IDs go on from the catalog's, and each digitizer starts with the catalog's latest calibration of it.

    Parameters
    ----------
    run_engine
        The RunEngine.
    catalog
        A folder, as for `open_catalog`, or a Tiled client.
    digitizers
        Those without a directory get one inside the catalog's folder, so that their traces move with it.
    options
        Keywords for `Analyzer`.
    """
    if isinstance(catalog, str | os.PathLike):
        catalog = open_catalog(catalog)
    analyzer = Analyzer(**options)
    for digitizer in digitizers:
        digitizer.directory = digitizer.directory or trace_directory(catalog)
        if options.get("calibration") is None:
            for run in _calibration_runs(catalog, digitizer.name).values().tail(1):
                analyzer.calibrations[digitizer.name] = run_calibration(run, digitizer.name)
    next_in_engine = run_engine.scan_id_source
    run_engine.scan_id_source = lambda md: next_in_engine(
        {**md, "scan_id": max(md.get("scan_id", 0), last_scan_id(catalog))}
    )
    analyzer.subscribe(writer_for(catalog))
    run_engine.subscribe(analyzer)
    return catalog, analyzer


def _calibration_runs(catalog: Any, digitizer: str) -> Any:
    succeeded = KeyPresent(f"stop.analysis.{digitizer}.calibration")
    return catalog.search(Key("start.bluesky_tes.experiment") == "calibration").search(succeeded)
