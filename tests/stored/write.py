"""Write one small file of each stored format, from simulated traces, for later releases to open.

    python tests/stored/write.py FOLDER

Then move FOLDER to tests/stored/v<N>. The catalog records where it was written, so choose a neutral path.
"""

import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from bluesky import RunEngine

import bluesky_tes as bt
from bluesky_tes import plans, sim

folder = Path(sys.argv[1])
folder.mkdir(parents=True)
calibration = bt.calibrate(sim.Detector().record(sim.CoherentLight(1e5), 1000).traces)
bt.save_calibration(calibration, folder / "calibration.h5")

engine = RunEngine()
tes, attenuator, _ = sim.simulated_devices(traces_per_batch=2)
catalog, _ = bt.attach(engine, folder / "catalog", tes, calibration=calibration)
engine(plans.acquire_cw(tes, attenuator, traces=4, attenuation=10), sample="fixture")
tags = bt.run_tags(catalog[-1])
bt.save_tags(tags, folder / "tags.h5")
expected = {
    "calibration_id": calibration.id,
    "sum_of_volts": bt.run_traces(catalog[-1], 0, 4).volts.sum(),
    "time": tags.time.tolist(),
    "live_time": tags.live.duration,
    "pairs": bt.run_g2(catalog[-1]).pairs.tolist(),
}
(folder / "expected.json").write_text(json.dumps(expected) + "\n")

catalog.context.close()
for file in folder.glob("catalog/*.db"):
    with closing(sqlite3.connect(file)) as database:
        database.execute("VACUUM")
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
