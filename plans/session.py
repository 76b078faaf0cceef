"""What the experiments in this folder share: a bench, a RunEngine, a catalog and a live table.

Change bench by editing BENCH, or by setting the variable TES_BENCH to another file of devices/.
Runs go to the folder that TES_CATALOG names, by default ./runs.
"""

import os
import runpy
from pathlib import Path

from bluesky import RunEngine
from bluesky.callbacks.best_effort import BestEffortCallback

import bluesky_tes

BENCH = os.environ.get("TES_BENCH", Path(__file__).parents[1] / "devices" / "simulated.py")

# The bench file comes first: it may set EPICS variables, which are read when ophyd is imported.
devices = runpy.run_path(str(BENCH))
tes, attenuator, pulser = devices["tes"], devices["attenuator"], devices["pulser"]

RE = RunEngine({"bench": Path(BENCH).stem})
catalog, analyzer = bluesky_tes.attach(RE, os.environ.get("TES_CATALOG", "runs"), tes)

table = BestEffortCallback()
table.disable_plots()
analyzer.subscribe(table)
