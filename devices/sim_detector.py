"""A digitizer on simDetector, areaDetector's example of a camera, with the PV names of its own st.cmd.

Each row of an image is taken as one trace. Try it with `bluesky-tes check`.
"""

import os

# These keep Channel Access on this computer. Remove them to search your network for IOCs.
os.environ.setdefault("EPICS_CA_ADDR_LIST", "127.0.0.1")
os.environ.setdefault("EPICS_CA_AUTO_ADDR_LIST", "NO")

from bluesky_tes.devices import AreaDetectorDigitizer

tes = AreaDetectorDigitizer(
    "13SIM1:",
    name="tes",
    volts_per_count=1e-3,
    sample_interval=2e-9,  # A camera has no PV for this.
    trigger_mode="Internal",
    traces_per_batch=100,
)
