import os
from functools import partialmethod
from pathlib import Path

import pytest

# Set before anything imports them: no windows open, and Channel Access stays on loopback.
os.environ.update(
    MPLBACKEND="Agg",
    OPHYD_CONTROL_LAYER="caproto",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
)
# Test workers already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def patient_channel_access():
    """Give caproto's client a minute, not 2 s, for a server's greeting.

    Our IOCs run in the tests' own process, which a loaded machine can stall for longer. The timeout would
    end the client's only search thread, and no later test could reach any PV.
    """
    from caproto.threading.client import VirtualCircuitManager

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            VirtualCircuitManager, "__init__", partialmethod(VirtualCircuitManager.__init__, timeout=60)
        )
        yield


@pytest.fixture(scope="session")
def recorded():
    """The folder of other people's recordings, which are not part of the project."""
    folder = Path(os.environ.get("BLUESKY_TES_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no recorded data: set BLUESKY_TES_DATA")
    return folder


@pytest.fixture(scope="session")
def calibration():
    """A calibration of the default simulated detector, for both methods."""
    from bluesky_tes import calibrate
    from bluesky_tes.sim import CoherentLight, Detector, Flashes

    detector = Detector()
    light = [
        detector.record(CoherentLight(1e5), 3000, seed=1).traces,
        detector.record(Flashes((3e-6,), mean=3), 500, seed=2).traces,
    ]
    return calibrate(light, dark=detector.record(CoherentLight(0), 500, seed=3).traces)
