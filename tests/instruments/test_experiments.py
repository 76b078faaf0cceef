"""The paper's three experiments on the bench files of devices/, with only their addresses edited."""

import runpy
import uuid

import numpy as np
import pytest

from bluesky_tes import load_tags, plans, sim
from bluesky_tes.callbacks import Analyzer

pytestmark = pytest.mark.filterwarnings("ignore::bluesky_tes.AnalysisWarning")  # The runs are very short.


@pytest.fixture
def load(checkout, tmp_path, own):
    def load(name, edits):
        text = (checkout / "devices" / name).read_text(encoding="utf-8")
        for old, new in edits.items():
            assert text.count(old) == 1
            text = text.replace(old, new)
        (tmp_path / name).write_text(text)
        found = runpy.run_path(str(tmp_path / name))
        return [own(found[role]) for role in ("tes", "attenuator", "pulser")]

    return load


def test_the_same_light_gives_the_same_tags_by_every_route(load, iocs, stack, monkeypatch, engine, tmp_path):
    ioc = iocs.enter_context(sim.serve_ioc(sim.Bench(), f"{uuid.uuid4().hex[:8]}:", port=0))
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", ioc.address)
    sockets = stack.enter_context(sim.serve_sockets(sim.Bench()))
    addresses = {
        "VICP::127.0.0.1,1861::INSTR": sockets.lecroy,
        "TCPIP::127.0.0.1::5025::SOCKET": sockets.dg645,
        "TCPIP::127.0.0.1::5026::SOCKET": sockets.attenuator,
    }
    benches = [
        load("simulated.py", {}),
        load("epics_bench.py", {"TES:": ioc.prefix}),
        load("direct_bench.py", addresses),
    ]
    analyzer = Analyzer()
    engine.subscribe(analyzer)

    results = []
    for tes, attenuator, pulser in benches:
        analyzer.calibrations.clear()
        tes.directory = tmp_path
        tes.traces_per_batch.put(200)
        engine(plans.calibrate_detector(tes, attenuator, pulser, dark=200, light=800, flashes=200))
        (pairs,) = engine(plans.scan_delay(tes, attenuator, pulser, [92e-9, 493e-9], traces=200))
        assert [point.delay for point in analyzer.latest["tes"].separations] == [92e-9, 493e-9]
        (cw,) = engine(plans.acquire_cw(tes, attenuator, traces=400, attenuation=15))
        assert not attenuator.shutter_open.get()
        results.append([load_tags(tmp_path / f"tes-{uid}-tags.h5") for uid in (pairs, cw)])

    for expected, *others in zip(*results, strict=True):
        assert len(expected) > 500
        for tags in others:
            for column in ("trace", "photon_number", "flags"):
                np.testing.assert_array_equal(getattr(tags, column), getattr(expected, column))
            # A LeCroy states its gain in 32 bits.
            np.testing.assert_allclose(tags.time, expected.time, rtol=0, atol=1e-11)
            np.testing.assert_allclose(tags.amplitude, expected.amplitude, atol=1e-4)
            np.testing.assert_array_equal(np.diff(tags.start_times_ps), np.diff(expected.start_times_ps))
