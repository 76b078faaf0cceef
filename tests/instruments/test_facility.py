"""Use at a facility: behind the queueserver, and with the analyzer in another process."""

import json
import select
import subprocess
import sys
from contextlib import closing

import numpy as np
from bluesky.callbacks.zmq import Publisher

from bluesky_tes import analyze, load_tags, plans, save_calibration, sim

# In a process of its own, as the queueserver's worker is.
QUEUE = """
import json, sys
from bluesky_queueserver.manager import profile_ops as ops
from bluesky_queueserver.manager.gen_lists import gen_list_of_plans_and_devices_cli

profile, folder, items = sys.argv[1:]
sys.argv[1:] = ["--startup-script", profile, "--file-dir", folder]  # qserver-list-plans-devices
assert gen_list_of_plans_and_devices_cli() == 0
plans, devices = ops.load_existing_plans_and_devices(f"{folder}/existing_plans_and_devices.yaml")
allowed = {"allowed_plans": plans, "allowed_devices": devices}
verdicts = [ops.validate_plan(item, **allowed) for item in json.loads(items)]

namespace = ops.load_worker_startup_code(startup_script_path=profile)
plan = ops.prepare_plan(
    json.loads(items)[0] | {"user_group": "root"},
    plans_in_nspace=ops.plans_from_nspace(namespace),
    devices_in_nspace=ops.devices_from_nspace(namespace),
    **{key: {"root": value} for key, value in allowed.items()},
)
(uid,) = namespace["RE"](plan["callable"](*plan["args"], **plan["kwargs"]))
stop = namespace["session"]["catalog"][uid].stop
print(json.dumps([verdicts, stop["exit_status"], stop["num_events"]["primary"]]))
"""


def test_the_queueserver_lists_validates_and_runs_our_plans(checkout, tmp_path, monkeypatch):
    good = [
        {
            "name": "scan_delay",
            "args": ["tes", "attenuator", "pulser", [92e-9, 1e-7]],
            "kwargs": {"traces": 1},
        },
        {"name": "calibrate_detector", "args": ["tes", "attenuator", "pulser"], "kwargs": {"dark": 500}},
        {"name": "acquire_cw", "args": ["tes", "attenuator"], "kwargs": {"live_time": 0.5}},
        {"name": "set_rate", "args": ["tes", "attenuator", 1e5, "calibration.h5"]},
        {"name": "count", "args": [["tes"]]},
    ]
    bad = [
        {"name": "acquire_cw", "args": ["tes", "attenuator"], "kwargs": {"traces": "many"}},
        {"name": "scan_delay", "args": ["tes", "attenuator"]},
    ]
    monkeypatch.setenv("TES_CATALOG", str(tmp_path / "runs"))
    monkeypatch.delenv("TES_BENCH", raising=False)
    arguments = [checkout / "plans" / "queueserver.py", tmp_path, json.dumps(good + bad)]
    result = subprocess.run([sys.executable, "-c", QUEUE, *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr

    verdicts, status, batches = json.loads(result.stdout.splitlines()[-1])
    assert [passed for passed, _ in verdicts] == [True] * len(good) + [False] * len(bad), verdicts
    assert (status, batches) == ("success", 2)


REMOTE_ANALYZER = """
import sys, threading
from bluesky.callbacks.zmq import Proxy, RemoteDispatcher
from bluesky_tes import load_calibration
from bluesky_tes.callbacks import Analyzer

proxy = Proxy("tcp://127.0.0.1", "tcp://127.0.0.1")
threading.Thread(target=proxy.start, daemon=True).start()
print(proxy.in_port, flush=True)

analyzer = Analyzer(load_calibration(sys.argv[1]))
analyzer.subscribe(lambda name, doc: name == "stop" and print(doc["analysis"]["tes"]["traces"], flush=True))
dispatcher = RemoteDispatcher(proxy.out_port)
dispatcher.subscribe(analyzer)
once = dispatcher.subscribe(lambda *_: (dispatcher.unsubscribe(once), print("heard", flush=True)), "datum")
dispatcher.start()
"""


def test_the_analyzer_works_in_another_process(calibration, spawn, stack, engine, tmp_path, stored):
    save_calibration(calibration, tmp_path / "calibration.h5")
    remote = spawn("-c", REMOTE_ANALYZER, tmp_path / "calibration.h5")
    publisher = stack.enter_context(closing(Publisher(remote.stdout.readline().strip())))
    # ZMQ drops what is sent before the subscriber has joined.
    while not select.select([remote.stdout], [], [], 0.1)[0]:
        publisher("datum", {"datum_id": "hello", "resource": "none", "datum_kwargs": {}})
    assert remote.stdout.readline() == "heard\n"

    engine.subscribe(publisher)
    tes, attenuator, pulser = sim.simulated_devices(directory=tmp_path, traces_per_batch=50)
    engine(plans.scan_delay(tes, attenuator, pulser, [239e-9, 950e-9], traces=100))

    assert remote.stdout.readline() == "200\n"
    (tag_file,) = tmp_path.glob("*-tags.h5")
    expected = analyze(stored(), calibration)
    assert len(expected) > 200
    np.testing.assert_array_equal(load_tags(tag_file).time, expected.time)
