"""What the experiments in this folder share: a bench, a RunEngine, a catalog and a live table.

Change bench by editing BENCH, or by setting the variable TES_BENCH to another file of devices/.
Runs go to the folder that TES_CATALOG names, by default ./runs.
"""

import os
import runpy
from pathlib import Path

from bluesky import RunEngine
from bluesky.callbacks.best_effort import BestEffortCallback

from bluesky_tes import attach

BENCH = os.environ.get("TES_BENCH", Path(__file__).parents[1] / "devices" / "simulated.py")

devices = runpy.run_path(str(BENCH))
tes, attenuator, pulser = devices["tes"], devices["attenuator"], devices["pulser"]

RE = RunEngine({"bench": Path(BENCH).stem})
catalog, analyzer = attach(RE, os.environ.get("TES_CATALOG", "runs"), tes)

table = BestEffortCallback()
table.disable_plots()
analyzer.subscribe(table)
