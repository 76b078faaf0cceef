"""Use at a facility, with the analyzer in another process."""

import select
import sys
from contextlib import closing

import numpy as np
import pytest
from bluesky.callbacks.zmq import Publisher

from bluesky_tes import analyze, load_tags, plans, save_calibration, sim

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


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot select on a pipe")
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
