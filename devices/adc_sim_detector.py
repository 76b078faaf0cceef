"""A digitizer on ADCSimDetector, areaDetector's example of an ADC, with the PV names of its own st.cmd.

Start from this file if your driver was made from that one. Try it with `bluesky-tes check`.
"""

import os

# These keep Channel Access on this computer. Remove them to search your network for IOCs.
os.environ.setdefault("EPICS_CA_ADDR_LIST", "127.0.0.1")
os.environ.setdefault("EPICS_CA_AUTO_ADDR_LIST", "NO")

from bluesky_tes.devices import AreaDetectorDigitizer

tes = AreaDetectorDigitizer(
    "13ADCSIM1:",
    name="tes",
    cam="det1:",
    volts_per_count=1.0,
    axes=("samples", "channels"),  # An array is one trace of eight signals.
    channel=4,  # This one is noise. For two signals at once, pass channels={"a": 0, "b": 4}.
    pvs={"state": None, "image_mode": None, "trigger_mode": None},
    traces_per_batch=3,  # A trace takes NumTimePoints × TimeStep, which is 2 s in a new IOC.
)
