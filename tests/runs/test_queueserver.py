"""The documented command, with a real manager and a real Redis on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from bluesky import RunEngine

import bluesky_tes as bt
from bluesky_tes import plans

CHECKOUT = Path(__file__).parents[2]
BENCH = "from bluesky_tes import sim\ntes, attenuator, pulser = sim.simulated_devices(traces_per_batch=50)\n"
PATIENCE = 240  # Seconds; a loaded machine is slow to start Tiled.

pytestmark = pytest.mark.skipif(
    not shutil.which("redis-server"), reason="the queue server needs redis-server"
)


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def wait_until(condition, log):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, log.read_text()
        time.sleep(0.2)


class Manager:
    def __init__(self, address, log):
        self.address, self.log = address, log

    def __call__(self, method, **parameters):
        from bluesky_queueserver.manager.comms import zmq_single_request

        reply, _ = zmq_single_request(method, parameters, zmq_server_address=self.address, timeout=20_000)
        return reply or {}

    def add(self, name, *args, **kwargs):
        item = {"item_type": "plan", "name": name, "args": args, "kwargs": kwargs}
        return self("queue_item_add", item=item, user="test", user_group="primary")["success"]

    def wait(self, **wanted):
        wait_until(lambda: self("status").items() >= (wanted | {"manager_state": "idle"}).items(), self.log)


@pytest.fixture
def manager(lab, tmp_path):
    redis, control, info = free_ports(3)
    (tmp_path / "bench.py").write_text(BENCH)
    commands = [
        ["redis-server", "--bind", "127.0.0.1", "--port", str(redis), "--save", "", "--dir", tmp_path],
        [
            shutil.which("start-re-manager", path=Path(sys.executable).parent),
            *("--config", "plans/queueserver.yml", "--redis-addr", f"127.0.0.1:{redis}"),
            *(
                "--zmq-control-addr",
                f"tcp://127.0.0.1:{control}",
                "--zmq-info-addr",
                f"tcp://127.0.0.1:{info}",
            ),
            *("--existing-plans-devices", tmp_path),
        ],
    ]
    environment = os.environ | {"TES_BENCH": str(tmp_path / "bench.py"), "TES_CATALOG": str(lab.folder)}
    manager = Manager(f"tcp://127.0.0.1:{control}", tmp_path / "log")
    with ExitStack() as stack:
        log = stack.enter_context(manager.log.open("w"))
        for command in commands:
            process = subprocess.Popen(command, cwd=CHECKOUT, env=environment, stdout=log, stderr=log)
            stack.enter_context(process)
            stack.callback(process.terminate)
            wait_until(lambda: "Ready to accept connections" in manager.log.read_text(), manager.log)
        yield manager
        manager("manager_stop", option="safe_off")
        with suppress(subprocess.TimeoutExpired):
            process.wait(30)


def test_plans_run_through_the_queue(manager, lab, calibration, devices, monkeypatch):
    monkeypatch.setattr("bluesky_tes.callbacks.calibrating.calibrate", lambda *_, **__: calibration)
    engine = RunEngine(context_managers=[])
    bt.attach(engine, lab.catalog, devices[0])
    engine(plans.calibrate_detector(*devices[:2], dark=1, light=1))

    manager.wait()
    assert manager("environment_open")["success"]
    manager.wait(worker_environment_exists=True)
    bench = "tes", "attenuator", "pulser"
    assert manager.add("scan_delay", *bench, [92e-9, 1e-7], traces=1)
    assert manager.add("calibrate_detector", *bench, dark=500)
    assert manager.add("calibrate_flashes", *bench[:2], attenuations=[20, 14])
    assert manager.add("acquire_pulsed", *bench, traces=100)
    assert manager.add("count", ["tes"])
    assert not manager.add("acquire_cw", *bench[:2], traces="many")
    assert not manager.add("scan_delay", *bench[:2])
    assert manager("queue_clear")["success"]

    assert manager.add("set_rate", *bench[:2], 6e5, tolerance=0.2)
    assert manager.add("acquire_cw", *bench[:2], g2_error=0.9, traces=2000)
    assert manager.add("open_shutter")
    assert manager.add("scan", ["tes"], "attenuator", 13, 23, 2)
    assert manager.add("close_shutter")
    assert manager("queue_start")["success"]
    manager.wait()
    results = [item["result"] for item in manager("history_get")["items"]]
    assert [result["exit_status"] for result in results] == ["completed"] * 5, results
    _, cw, scan = (lab.catalog[uid] for result in results for uid in result["run_uids"])
    assert cw.stop["analysis"]["tes"]["rate"] == pytest.approx(6e5, rel=0.3)
    assert cw.stop["analysis"]["tes"]["traces"] < 2000
    assert bt.run_points(scan)["rate"].tolist() == pytest.approx([5e5, 5e4], rel=0.6)
