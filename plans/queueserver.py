"""A startup profile: `start-re-manager --startup-script plans/queueserver.py`.

It offers the bench of session.py, and the plans that are imported here.
"""

import runpy
from pathlib import Path

from bluesky.plans import count, grid_scan, scan  # noqa: F401

from bluesky_tes.plans import acquire_cw, calibrate_detector, scan_delay, set_rate  # noqa: F401

session = runpy.run_path(str(Path(__file__).with_name("session.py")))
RE, tes, attenuator, pulser = (session[name] for name in ("RE", "tes", "attenuator", "pulser"))
