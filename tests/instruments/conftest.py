"""Benches reached by every route. All servers are started here, on free loopback ports."""

import asyncio
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from bluesky import RunEngine
from ophyd import EpicsMotor, EpicsSignal

from bluesky_tes import Traces, devices, sim
from bluesky_tes.formats.trace_store import read_batches
from bluesky_tes.sim.servers.area_detector import AreaDetector
from bluesky_tes.sim.servers.attenuator import SimulatedScpiAttenuator
from bluesky_tes.sim.servers.delaygen import Delaygen
from bluesky_tes.sim.servers.dg645 import SimulatedDG645
from bluesky_tes.sim.servers.filter_wheel import FilterWheel
from bluesky_tes.sim.servers.ioc import serve_records
from bluesky_tes.sim.servers.lecroy import SimulatedLeCroy
from bluesky_tes.sim.servers.sockets import InstrumentServer, LineHandler, VicpHandler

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
def start_ioc(iocs, monkeypatch):
    """Serve `make_groups(prefix)`. The prefix is new, since clients remember where a name was."""

    def start_ioc(make_groups):
        prefix = f"{uuid.uuid4().hex[:8]}:"
        groups = make_groups(prefix)
        address = iocs.enter_context(serve_records(lambda: groups, "127.0.0.1", 0))
        monkeypatch.setenv("EPICS_CA_ADDR_LIST", address)
        return SimpleNamespace(prefix=prefix, groups=groups)

    return start_ioc


@pytest.fixture
def dg645(bench):
    """The instrument behind the pulser, by either route. `respond` works its front panel."""
    return SimulatedDG645(bench)


@pytest.fixture
def scope(bench, dg645):
    return SimulatedLeCroy(bench, lambda: dg645.is_triggering())


@pytest.fixture
def scpi(bench):
    return SimulatedScpiAttenuator(bench)


@pytest.fixture
def ioc(bench, dg645, start_ioc):
    ioc = start_ioc(
        lambda prefix: [
            AreaDetector(prefix, bench, lambda: dg645.is_triggering()),
            FilterWheel(prefix, bench),
            Delaygen(f"{prefix}DG645:", dg645),
        ]
    )
    ioc.detector, ioc.wheel, _ = ioc.groups
    return ioc


@pytest.fixture
def poke():
    """Change a PV inside the IOC, as its hardware would. The keywords are `status` and `severity`."""

    def poke(pv, value, **alarm):
        with ThreadPoolExecutor(1) as thread:  # The caller may be in the RunEngine's event loop.
            thread.submit(asyncio.run, pv.write(value, verify_value=False, **alarm)).result()

    return poke


@pytest.fixture
def serve(stack):
    """Put an instrument on a socket, and return its server."""

    def serve(instrument, handler=LineHandler):
        return stack.enter_context(closing(InstrumentServer(instrument, handler)))

    return serve


@pytest.fixture
def own(stack):
    """Have a device hang up at the end of the test."""

    def own(device):
        stack.callback(device.destroy)
        return device

    return own


@pytest.fixture
def make_digitizer(request, bench, serve, own, tmp_path):
    def make(route, **options):
        options = {"name": "tes", "directory": tmp_path, "traces_per_batch": BATCH} | options
        if route == "sockets":
            address = serve(request.getfixturevalue("scope"), VicpHandler).address
            return own(devices.LeCroyDigitizer(address, **options))
        if route == "epics":
            options = {"volts_per_count": 50e-6, "pvs": {"start_times": "cam1:StartTimes_RBV"}} | options
            return own(devices.AreaDetectorDigitizer(request.getfixturevalue("ioc").prefix, **options))
        del options["name"]
        return sim.simulated_devices(bench, **options)[0]

    return make


@pytest.fixture
def make_attenuator(request, bench, serve, own):
    def make(route, **options):
        if route == "sockets":
            address = serve(request.getfixturevalue("scpi")).address
            return own(devices.ScpiAttenuator(address, name="attenuator", **options))
        if route == "epics":
            prefix = request.getfixturevalue("ioc").prefix
            wheel = own(EpicsMotor(f"{prefix}wheel", name="wheel"))
            shutter = own(EpicsSignal(f"{prefix}shutter", name="shutter", timeout=30))
            table = {0: 0, 300: 60}
            return own(devices.PositionerAttenuator(wheel, table, shutter, name="attenuator", **options))
        return own(sim.simulated_devices(bench)[1])

    return make


@pytest.fixture
def make_pulser(request, bench, serve, own):
    def make(route, **options):
        if route == "sockets":
            address = serve(request.getfixturevalue("dg645")).address
            return own(devices.DG645(address, name="pulser", **options))
        if route == "epics":
            prefix = request.getfixturevalue("ioc").prefix
            return own(devices.EpicsDG645(f"{prefix}DG645:", name="pulser", **options))
        return own(sim.simulated_devices(bench)[2])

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

    def configuration(self, name):
        return self.all("descriptor")[-1]["configuration"][name]["data"]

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
def eventually():
    def eventually(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.005)

    return eventually


@pytest.fixture
def impatient(eventually):
    """Shorten an EPICS device's wait for missing PVs, once those that exist have had time to connect."""

    def impatient(device):
        signals = device._pvs._signals.values()
        eventually(lambda: any(signal.connected for signal in signals))
        connected = -1
        while connected < (connected := sum(signal.connected for signal in signals)):
            time.sleep(0.3)
        device._pvs.timeout = 0.1
        return device

    return impatient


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
