"""A startup profile for bluesky-queueserver: `start-re-manager --config plans/queueserver.yml`.

It offers the bench of session.py, and the plans that are imported or defined here.
"""

import runpy
from pathlib import Path

from bluesky.plan_stubs import mv
from bluesky.plans import count, grid_scan, scan  # noqa: F401
from bluesky.utils import MsgGenerator

from bluesky_tes.plans import (  # noqa: F401
    acquire_cw,
    acquire_pulsed,
    calibrate_detector,
    calibrate_flashes,
    scan_delay,
    set_rate,
)

session = runpy.run_path(str(Path(__file__).with_name("session.py")))
RE, tes, attenuator, pulser = (session[name] for name in ("RE", "tes", "attenuator", "pulser"))


def open_shutter() -> MsgGenerator[None]:
    """Let the light in, before a count or a scan. Those plans do not open the shutter themselves."""
    yield from mv(attenuator.shutter_open, True)


def close_shutter() -> MsgGenerator[None]:
    """Block the light."""
    yield from mv(attenuator.shutter_open, False)
