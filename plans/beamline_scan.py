"""Use the TES as one more detector in a stock scan. Put your own motor in place of the simulated one."""

from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky import preprocessors as bpp
from bluesky.utils import MsgGenerator
from session import RE, attenuator, catalog, tes

# isort: split
from ophyd.sim import motor  # After the session, whose bench file may set EPICS variables.


def scan_with_light() -> MsgGenerator[None]:
    yield from bps.mv(attenuator, 20)
    yield from bps.mv(attenuator.shutter_open, True)
    yield from bp.scan([tes, attenuator], motor, -1, 1, 5)


(uid,) = RE(bpp.finalize_wrapper(scan_with_light(), bps.mv(attenuator.shutter_open, False)))
columns = [motor.name, f"{tes.name}_rate"]
print(catalog[uid]["primary"].read(variables=columns).to_pandas()[columns])
