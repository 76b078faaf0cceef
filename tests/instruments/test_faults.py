"""Each fault ends the run in bounded time, names the device and the cause, and loses no finished batch."""

import os
import shutil
import threading
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from bluesky import plans as bp
from bluesky.utils import FailedStatus

from bluesky_tes import Traces, devices, open_catalog, plans, run_traces, sim
from bluesky_tes.sim.servers.area_detector import AreaDetector
from bluesky_tes.sim.servers.dg645 import SimulatedDG645
from bluesky_tes.sim.servers.sockets import LineHandler, VicpHandler

pytestmark = pytest.mark.timeout(120)
SHORT = 0.3  # The timeout once a fault is in place; until then a busy machine gets the usual one.
FRAMINGS = pytest.mark.parametrize("handler", [VicpHandler, LineHandler], ids=["vicp", "visa"])


def lit(seed, batches):
    bench = sim.Bench(seed=seed, shutter_open=True)
    return Traces.concatenate([bench.record(10) for _ in range(batches)])


@pytest.fixture
def expect_failure(engine, bench, stored):
    """Cause a fault after two batches of a CW run, and check all that must hold afterwards."""

    def expect_failure(tes, fault, message):
        attenuator = sim.simulated_devices(bench)[1]
        engine.after_events(2, fault)
        with pytest.raises(FailedStatus, match=f"tes: .*{message}"):
            engine(plans.acquire_cw(tes, attenuator, traces=100))
        (stop,) = engine.all("stop")
        assert (stop["exit_status"], stop["reason"][:5]) == ("fail", "tes: ")
        assert not bench.shutter_open
        np.testing.assert_allclose(stored().volts, lit(bench.seed, 2).volts, rtol=1e-6, atol=1e-9)

    return expect_failure


@pytest.fixture
def connect(scope, serve, own, tmp_path):
    def connect(handler):
        server = serve(scope, handler)
        tes = devices.LeCroyDigitizer(server.address, name="tes", directory=tmp_path, traces_per_batch=10)
        return server, own(tes)

    return connect


def hurry(tes):
    tes.timeout = SHORT


def test_the_ioc_dies(spawn, monkeypatch, own, tmp_path, expect_failure):
    prefix = f"{os.getpid()}:"
    ioc = spawn(
        "-c",
        "import time; from bluesky_tes import sim\n"
        f"with sim.serve_ioc(sim.Bench(seed=7, shutter_open=True), {prefix!r}, port=0) as ioc:\n"
        "    print(ioc.address, flush=True); time.sleep(300)",
    )
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", ioc.stdout.readline().strip() or "127.0.0.1")
    options = {"volts_per_count": 50e-6, "directory": tmp_path, "traces_per_batch": 10}
    tes = own(devices.AreaDetectorDigitizer(prefix, name="tes", **options))

    def kill():
        tes._pvs.timeout = SHORT
        ioc.kill()
        ioc.wait()

    expect_failure(tes, kill, f"no (connection to|answer from) {prefix}")


@FRAMINGS
def test_the_scope_dies(connect, handler, expect_failure):
    server, tes = connect(handler)

    def switch_off():
        tes._link.timeout = SHORT
        if handler is LineHandler:
            tes._link._connection.timeout = 1000 * SHORT
        server.close()

    expect_failure(tes, switch_off, r"127\.0\.0\.1")


@pytest.mark.parametrize(("hangs_up", "message"), [(True, "hung up"), (False, "did not answer C1:WF")])
def test_the_scope_dies_half_way_through_a_waveform(connect, monkeypatch, expect_failure, hangs_up, message):
    _, tes = connect(VicpHandler)

    def send_half(self, data):
        if len(data) < 1000:
            return self.connection.sendall(data)
        tes._link._connection.settimeout(30 if hangs_up else SHORT)
        self.connection.sendall(data[: len(data) // 2])
        if hangs_up:
            raise ConnectionError
        return None

    expect_failure(tes, lambda: monkeypatch.setattr(LineHandler, "send", send_half), message)


def test_no_trigger_comes(make_digitizer, real_route, monkeypatch, expect_failure):
    running = [True]
    monkeypatch.setattr(SimulatedDG645, "is_triggering", lambda _: bool(running))
    tes = make_digitizer(real_route)
    expect_failure(tes, lambda: (hurry(tes), running.clear()), "in vain for a trigger")


def test_the_digitizer_recovers_once_triggers_are_back(make_digitizer, real_route, monkeypatch, engine):
    running = []
    monkeypatch.setattr(SimulatedDG645, "is_triggering", lambda _: bool(running))
    tes = make_digitizer(real_route)
    engine.subscribe(lambda *_: running or hurry(tes), "start")
    with pytest.raises(FailedStatus, match="a trigger"):
        engine(bp.count([tes]))
    running.append(True)
    tes.timeout = 30
    engine(bp.count([tes], 2))
    assert len(engine.all("event")) == 2


def test_a_flight_without_triggers_keeps_its_batches(make_digitizer, real_route, monkeypatch, engine, stored):
    monkeypatch.setattr(SimulatedDG645, "is_triggering", lambda _: tes.get_index() < 2)
    tes = make_digitizer(real_route)
    tes.batch.subscribe(lambda value, **_: value == 1 and hurry(tes))
    with pytest.raises(FailedStatus, match=r"tes: .*a trigger"):
        engine(bp.fly([tes], stream_name="primary", collect=True))
    assert len(stored()) == 20


def test_waiting_for_a_trigger_can_be_aborted(make_digitizer, real_route, monkeypatch, engine):
    armed = threading.Event()
    monkeypatch.setattr(SimulatedDG645, "is_triggering", lambda _: armed.set())
    tes = make_digitizer(real_route, timeout=1000)
    user = threading.Thread(target=lambda: armed.wait(100) and engine.request_pause())
    user.start()
    with pytest.raises(RunEngineInterrupted):
        engine(bp.count([tes]))
    user.join()
    engine.abort()
    assert engine.all("stop")[0]["exit_status"] == "abort"


async def never_published(self, traces):
    pass


async def only_the_counter_moves(self, traces):
    await self.published.write(self.published.value + 1)


async def truncated(self, traces):
    await self.data.write(traces.counts.ravel()[:16_000], verify_value=False)
    await self.published.write(self.published.value + 1)


async def dropped(self, traces):
    await self.dropped.write(self.dropped.value + 1)


async def one_of_two(self, traces, publish=AreaDetector.publish):
    await self.acquired.write(self.acquired.value + 1)
    await publish(self, traces)


@pytest.mark.parametrize(
    ("publish", "message"),
    [
        (never_published, "ArrayData is stale"),
        (only_the_counter_moves, "ArrayData is stale"),
        (truncated, "ArrayData is short: 16000 of 50000 samples.*EPICS_CA_MAX_ARRAY_BYTES"),
        (dropped, "an array was dropped"),
        (one_of_two, "arrays that we did not ask for"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_bad_array(make_digitizer, monkeypatch, expect_failure, publish, message):
    tes = make_digitizer("epics")

    async def publish_badly(self, traces):
        if "stale" in message:
            hurry(tes)
        await publish(self, traces)

    expect_failure(tes, lambda: monkeypatch.setattr(AreaDetector, "publish", publish_badly), message)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda old, new: old, "waveform is stale"),
        (lambda old, new: new[:7], "gave 7 traces in place of 10"),
        (lambda old, new: replace(new, counts=new.counts[:, :998]), "short: 1000 of 5000 samples"),
        (lambda old, new: None, "reply is not a LeCroy waveform"),
    ],
    ids=["stale", "dropped", "short", "empty"],
)
def test_a_bad_sequence(connect, monkeypatch, expect_failure, spoil, message):
    server, tes = connect(VicpHandler)
    lecroy, acquire = server.instrument, server.instrument._acquire

    def acquire_badly():
        old = lecroy.latest["C1"]
        acquire()
        spoilt = spoil(old, lecroy.latest["C1"])
        lecroy.latest = {"C1": spoilt} if spoilt else {}

    expect_failure(tes, lambda: monkeypatch.setattr(lecroy, "_acquire", acquire_badly), message)


@FRAMINGS
def test_replies_in_fragments_with_newlines_in_the_data(
    connect, handler, make_attenuator, make_pulser, bench, monkeypatch, engine, stored
):
    def dribble(self, data):
        cuts = [*range(min(len(data), 24)), *range(24, len(data), 9973), len(data)]
        for start, stop in pairwise(cuts):
            self.connection.sendall(data[start:stop])
            time.sleep(1e-5)  # Lets each piece travel alone.

    monkeypatch.setattr(LineHandler, "send", dribble)
    bench.detector = replace(bench.detector, offset=0x0A0 * 50e-6)
    engine(
        plans.scan_delay(
            connect(handler)[1], make_attenuator("sockets"), make_pulser("sockets"), [92e-9], traces=10
        )
    )

    assert stored().counts.tobytes().count(b"\n") > 1000
    np.testing.assert_array_equal(stored().counts >> 4, bench.truth.traces.counts)
    assert engine.all("event")[0]["data"]["pulser_delay"] == 92e-9


def test_the_pulse_generator_dies(bench, dg645, serve, own, make_digitizer, make_attenuator, engine, stored):
    server = serve(dg645)
    pulser = own(devices.DG645(server.address, name="pulser"))

    def switch_off():
        pulser._link._connection.timeout = 1000 * SHORT
        server.close()

    engine.after_events(2, switch_off)
    with pytest.raises((devices.DeviceError, FailedStatus), match=r"pulser: .*127\.0\.0\.1"):
        engine(plans.scan_delay(make_digitizer("simulated"), make_attenuator("sockets"), pulser, traces=10))
    assert not bench.shutter_open
    assert len(stored()) == 20


def test_the_disk_fills(make_digitizer, real_route, monkeypatch, expect_failure):
    full = shutil.disk_usage(".")._replace(free=50_000)
    fill = lambda: monkeypatch.setattr(shutil, "disk_usage", lambda _: full)  # noqa: E731
    expect_failure(make_digitizer(real_route), fill, "the disk is full")


ENDLESS_RUN = """
import sys
from bluesky import RunEngine, plans
from bluesky_tes import attach, devices

tes = devices.LeCroyDigitizer(sys.argv[1], name="tes", traces_per_batch=10)
engine = RunEngine()
_, analyzer = attach(engine, sys.argv[2], tes)
analyzer.subscribe(lambda name, doc: name == "event" and print(doc["seq_num"], flush=True))
engine(plans.count([tes], 2000))
"""


def test_the_process_is_killed(spawn, serve, scope, bench, tmp_path):
    bench.shutter_open = True
    process = spawn("-W", "ignore", "-c", ENDLESS_RUN, serve(scope, VicpHandler).address, tmp_path)
    assert [process.stdout.readline() for _ in range(3)] == ["1\n", "2\n", "3\n"]
    process.kill()
    process.wait()

    run = open_catalog(tmp_path)[-1]
    traces = run_traces(run, 0, 10**6)
    assert "stop" not in run.metadata
    assert len(traces) >= 30
    np.testing.assert_allclose(traces.volts, lit(bench.seed, len(traces) // 10).volts, rtol=1e-6, atol=1e-9)


def test_an_array_under_way_at_a_pause_is_not_taken_for_the_next(bench, make_digitizer, monkeypatch):
    tes = make_digitizer("epics")
    record, begun, arrays = bench.record_channels, threading.Event(), []

    def record_slowly(traces):
        begun.set()
        time.sleep(0.3)
        arrays.append(record(traces))
        return arrays[-1]

    monkeypatch.setattr(bench, "record_channels", record_slowly)
    tes.stage()
    tes.trigger()
    assert begun.wait(30)
    tes.pause()
    tes.trigger().wait(30)
    assert len(arrays) == 2
    assert (tes.latest.counts == arrays[1][0].counts).all()
    tes.unstage()
