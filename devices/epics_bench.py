"""A bench over EPICS. Copy this file and put in your own PV names, scale and filter table.

Unedited, it talks to the simulated IOC, which `bluesky-tes ioc` starts.
"""

import os

# These keep Channel Access on this computer. Remove them to search your network for IOCs.
os.environ.setdefault("EPICS_CA_ADDR_LIST", "127.0.0.1")
os.environ.setdefault("EPICS_CA_AUTO_ADDR_LIST", "NO")

from ophyd import EpicsMotor, EpicsSignal

from bluesky_tes.devices import AreaDetectorDigitizer, EpicsDG645, PositionerAttenuator

PREFIX = "TES:"

tes = AreaDetectorDigitizer(
    PREFIX,
    name="tes",
    volts_per_count=50e-6,
    clip_levels=(-2048, 2047),
    pvs={"start_times": "cam1:StartTimes_RBV"},  # Leave this out if your IOC has no trigger times.
)
attenuator = PositionerAttenuator(
    EpicsMotor(f"{PREFIX}wheel", name="wheel"),
    {0: 0.0, 150: 30.0, 300: 60.0},  # Degrees: dB, as measured at your wavelength.
    EpicsSignal(f"{PREFIX}shutter", name="shutter"),
    name="attenuator",
    minimum=3.0,
)
pulser = EpicsDG645(f"{PREFIX}DG645:", name="pulser")
