"""Benches reached by every route. All servers are started here, on free loopback ports."""

import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest
from bluesky import RunEngine
from ophyd import EpicsMotor, EpicsSignal

from bluesky_tes import Traces, devices, sim
from bluesky_tes.formats.trace_store import read_batches

ROUTES = ["simulated", "epics", "sockets"]
BATCH = 10


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def bench():
    return sim.Bench(seed=7)


@pytest.fixture(scope="session")
def iocs():
    """IOCs outlive their tests: ophyd's few threads would wait long for one that left in mid-connection."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def ioc(bench, iocs, monkeypatch):
    """The prefix of an IOC; a new one each time, since clients remember where they found a name."""
    ioc = iocs.enter_context(sim.serve_ioc(bench, f"{uuid.uuid4().hex[:8]}:", port=0))
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", ioc.address)
    return ioc.prefix


@pytest.fixture
def sockets(bench, stack):
    return stack.enter_context(sim.serve_sockets(bench))


@pytest.fixture
def own(stack):
    """Have a device hang up at the end of the test."""

    def own(device):
        stack.callback(device.destroy)
        return device

    return own


@pytest.fixture
def make_digitizer(request, bench, own, tmp_path):
    def make(route, **options):
        options = {"name": "tes", "directory": tmp_path, "traces_per_batch": BATCH} | options
        if route == "sockets":
            return own(devices.LeCroyDigitizer(request.getfixturevalue("sockets").lecroy, **options))
        if route == "epics":
            options = {"volts_per_count": 50e-6, "pvs": {"start_times": "cam1:StartTimes_RBV"}} | options
            return own(devices.AreaDetectorDigitizer(request.getfixturevalue("ioc"), **options))
        del options["name"]
        return sim.simulated_devices(bench, **options)[0]

    return make


@pytest.fixture
def make_attenuator(request, bench, own):
    def make(route, **options):
        if route == "sockets":
            address = request.getfixturevalue("sockets").attenuator
            return own(devices.ScpiAttenuator(address, name="attenuator", **options))
        if route == "epics":
            prefix = request.getfixturevalue("ioc")
            wheel = own(EpicsMotor(f"{prefix}wheel", name="wheel"))
            shutter = own(EpicsSignal(f"{prefix}shutter", name="shutter", timeout=30))
            return devices.PositionerAttenuator(wheel, {0: 0, 300: 60}, shutter, name="attenuator", **options)
        return sim.simulated_devices(bench)[1]

    return make


@pytest.fixture
def make_pulser(request, bench, own):
    def make(route, **options):
        if route == "sockets":
            return own(devices.DG645(request.getfixturevalue("sockets").dg645, name="pulser", **options))
        if route == "epics":
            return devices.EpicsDG645(f"{request.getfixturevalue('ioc')}DG645:", name="pulser", **options)
        return sim.simulated_devices(bench)[2]

    return make


@pytest.fixture(params=ROUTES)
def route(request):
    return request.param


@pytest.fixture(params=ROUTES[1:])
def real_route(request):
    return request.param


class Recorder(RunEngine):
    """A RunEngine that keeps its documents."""

    def __init__(self):
        super().__init__(context_managers=[])
        self.documents = []
        self.subscribe(lambda *pair: self.documents.append(pair))

    def all(self, kind):
        return [doc for name, doc in self.documents if name == kind]

    def after_events(self, count, action):
        self.subscribe(lambda _, event: event["seq_num"] == count and action(), "event")


@pytest.fixture
def engine():
    engine = Recorder()
    yield engine
    engine.loop.call_soon_threadsafe(engine.loop.stop)
    engine._th.join()
    engine.loop.close()


@pytest.fixture
def stored(tmp_path):
    """Read back all finished batches of the test's one trace file."""

    def stored():
        (path,) = [path for path in tmp_path.rglob("tes-*.h5") if "tags" not in path.name]
        return Traces.concatenate(list(read_batches(path)))

    return stored


@pytest.fixture
def spawn(stack):
    """Start Python in a process that cannot outlive the test. It inherits the loopback settings."""

    def spawn(*arguments):
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    return spawn


@pytest.fixture(scope="session")
def checkout():
    return Path(__file__).parents[2]
