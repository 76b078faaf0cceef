"""Write small files of each stored format, from simulated traces, for later releases to open.

    python tests/stored/write.py FOLDER

Then move FOLDER to tests/stored/v<N>. The catalog records where it was written, so choose a neutral path.
"""

import json
import sqlite3
import sys
from contextlib import closing
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
from bluesky import RunEngine

import bluesky_tes as bt
from bluesky_tes import plans, sim
from bluesky_tes.analysis.notes import Note

DETECTOR = sim.ElectrothermalDetector(sample_interval=8e-9, samples=1250)


def fingerprint(value, name=""):
    """Return the size and the sum of each array in a result, and each number and text as it is."""
    if isinstance(value, bt.Calibration):
        return {f"{name}id": value.id}
    if is_dataclass(value):
        parts = (fingerprint(getattr(value, field.name), f"{name}{field.name}.") for field in fields(value))
        return {key: entry for part in parts for key, entry in part.items()}
    if isinstance(value, np.ndarray):
        return {f"{name}size": value.size, f"{name}sum": float(np.nansum(value, dtype=float))}
    return {name.rstrip("."): value} if isinstance(value, str | int | float) else {}


def record(light, traces, seed, **changes):
    return replace(DETECTOR, **changes).record(light, traces, seed=seed).traces


def write_files(folder):
    flashes = sim.Flashes((2e-6,), mean=2)
    weighted = bt.calibrate([record(sim.CoherentLight(1e5), 1000, 1), record(flashes, 500, 2)])
    weighted = replace(weighted, notes=(*weighted.notes, Note("example", "a note with a code")))
    pulsed = bt.calibrate(record(flashes, 1500, 3), method="flashes")
    results = {
        "weighted": bt.analyze(record(sim.CoherentLight(2e5), 200, 4, gain=1.1), weighted, track_gain=True),
        "flashes": bt.analyze(record(flashes, 20, 5), pulsed, method="flashes"),
    }
    for method, tags in results.items():
        bt.save_calibration(tags.calibration, folder / f"{method}-calibration.h5")
        bt.save_tags(tags, folder / f"{method}-tags.h5")
    return results


def write_catalog(folder, results):
    engine = RunEngine()
    tes, attenuator, pulser = sim.simulated_devices(sim.Bench(DETECTOR), traces_per_batch=4)
    calibration = replace(results["weighted"].calibration, flashes=results["flashes"].calibration.flashes)
    catalog, _ = bt.attach(engine, folder, tes, calibration=calibration)
    engine(plans.acquire_pulsed(tes, attenuator, pulser, traces=12, attenuation=23), sample="pulsed")
    pulsed = catalog[-1]
    tes.keep_every.put(2)
    engine(plans.acquire_cw(tes, attenuator, traces=12, attenuation=10), sample="thinned")
    thinned = catalog[-1]
    expected = {
        "pulsed": {
            "tags": fingerprint(bt.run_tags(pulsed)),
            "statistics": fingerprint(bt.run_pulsed(pulsed)),
            "traces": fingerprint(bt.run_traces(pulsed, 8, 12)),
        },
        "thinned": {
            "tags": fingerprint(bt.run_tags(thinned)),
            "statistics": fingerprint(bt.run_g2(thinned)),
            "traces": fingerprint(bt.run_traces(thinned, 8, 12)),
        },
    }
    catalog.context.close()
    for file in folder.glob("*.db"):
        with closing(sqlite3.connect(file)) as database:
            database.execute("VACUUM")
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return expected


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    results = write_files(folder)
    expected = {method: fingerprint(tags) for method, tags in results.items()}
    expected |= write_catalog(folder / "catalog", results)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")
