"""What users of Bluesky, Tiled and databroker do by habit."""

import socket
import threading

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plans as bp
from databroker import Broker
from ophyd import Signal
from ophyd.sim import SynAxis
from tiled.server import SimpleTiledServer

import bluesky_tes as bt
from bluesky_tes import plans, sim
from bluesky_tes.catalog import writer
from bluesky_tes.catalog.opening import last_scan_id
from bluesky_tes.cli import main


def test_photons_come_out_of_databroker(lab):
    tags = bt.run_tags(lab.cw)
    for broker in (Broker(lab.catalog.v2), Broker(lab.catalog)):
        header = broker[lab.cw.start["uid"]]
        photons = header.table("tes_photons")
        np.testing.assert_array_equal(photons["time_s"], tags.time)
        np.testing.assert_array_equal(photons["trace"], tags.trace)
        assert photons["time"].min().timestamp() >= lab.cw.start["time"]
    assert list(header.data("time_s", "tes_photons")) == tags.time.tolist()
    assert "tes_traces" not in header.table()
    assert header.table()["tes_photons"].sum() == tags.is_live.sum()


def test_helpers_take_a_header_or_a_v2_run(lab):
    uid = lab.cw.start["uid"]
    for run in (lab.catalog.v1[uid], lab.catalog.v2[uid]):
        np.testing.assert_array_equal(bt.run_tags(run).time, bt.run_tags(lab.cw).time)
        np.testing.assert_array_equal(bt.run_g2(run).pairs, bt.run_g2(lab.cw).pairs)
        np.testing.assert_array_equal(bt.run_traces(run, 3, 5).counts, lab.cw_traces.counts[3:5])


def test_the_length_of_a_catalog_is_never_out_of_date(lab, monkeypatch):
    monkeypatch.setattr("tiled.client.container.LENGTH_CACHE_TTL", 1e9)
    before = len(lab.catalog)
    lab.engine(bp.count([Signal(name="signal")]))
    assert len(lab.catalog) == len(lab.catalog.keys()) == before + 1


@pytest.mark.parametrize(
    "function",
    [bt.run_tags, bt.run_g2, bt.run_pulsed, bt.run_points, bt.run_calibration, bt.run_separations],
)
def test_likely_slips_get_advice(lab, function):
    uid = lab.cw.start["uid"]
    slips = [(uid, r"catalog\[uid\]"), ((uid,), "RE.* returns uids"), (-1, r"catalog\[-1\]")]
    for wrong, advice in [*slips, (lab.catalog, "choose one of its runs")]:
        with pytest.raises(TypeError, match=f"expected a run, not .*{advice}"):
            function(wrong)


def test_arguments_in_the_wrong_order_get_advice(lab, tmp_path):
    with pytest.raises(TypeError, match="expected a run"):
        bt.reanalyze(lab.cw, lab.catalog)
    with pytest.raises(TypeError, match="expected a catalog"):
        bt.reanalyze(lab.cw, lab.cw)
    with pytest.raises(TypeError, match="RunEngine first"):
        bt.attach(tmp_path / "runs", lab.engine)
    with pytest.raises(TypeError, match="returns uids"):
        bt.write_report((lab.cw.start["uid"],), tmp_path / "report.html")
    with pytest.raises(ValueError, match="write point=3"):
        bt.run_tags(lab.cw, 3)


@pytest.mark.parametrize("address", ["sqlite:///runs.db", "127.0.0.1:8000", "http:/127.0.0.1:8000"])
def test_an_address_never_becomes_a_folder(address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="starts with http://"):
        bt.open_catalog(address)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "command", [["runs"], ["reanalyze", "1"], ["export", "1", "-o", "t.h5"], ["report", "-o", "r.html"]]
)
def test_a_command_that_reads_creates_no_catalog(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([command[0], "typo", *command[1:]]) == 1
    assert "typo: there is no catalog here" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_server_that_is_down_is_named_without_its_key(monkeypatch):
    monkeypatch.setattr("tiled.client.utils.TILED_RETRY_ATTEMPTS", 1)
    with socket.socket() as unheard:  # Our own port, on which nobody listens.
        unheard.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"{address}: cannot open") as failure:
            bt.open_catalog(f"{address}?api_key=secret")
    assert "secret" not in str(failure.value)


def test_an_address_opens_that_tiled_server(lab, calibration, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    engine = RunEngine(context_managers=[])
    tes, attenuator, _ = sim.simulated_devices(directory=tmp_path / "traces", traces_per_batch=20)
    with SimpleTiledServer(tmp_path / "server", readable_storage=[tmp_path / "traces"]) as server:
        catalog, analyzer = bt.attach(engine, server.uri, tes, calibration=calibration, track_gain=True)
        with catalog.context:
            (uid,) = engine(plans.scan_delay(tes, attenuator, _, [239e-9], traces=20))
            assert catalog[-1].start["uid"] == catalog[1].start["uid"] == catalog[uid[:8]].start["uid"] == uid
            snapshot = analyzer.latest["tes"]
            # As on a computer that does not have the server's files.
            monkeypatch.setattr("bluesky_tes.catalog.tags.path_of", lambda _: tmp_path / "elsewhere")
            monkeypatch.setattr("bluesky_tes.catalog.raw.path_of", lambda _: tmp_path / "elsewhere")
            tags = bt.run_tags(catalog[-1])
            np.testing.assert_array_equal(tags.time, snapshot.tags.time)
            assert tags.gain.tolist() == snapshot.tags.gain.tolist()
            traces = bt.run_traces(catalog[-1], 2, 7)
            np.testing.assert_array_equal(traces.counts, snapshot.traces.counts[2:7])
    assert not list((tmp_path / "here").iterdir())
    assert lab.catalog[1].start["uid"] == lab.cw.start["uid"]  # The server has not changed this one's key.


def test_readings_reach_the_catalog_before_the_run_ends(lab, engine, devices, documents, monkeypatch):
    """What a killed process leaves. The motor's first position, 0, must not make its column integer."""
    motor = SynAxis(name="motor")
    engine(bp.list_scan(devices[:1], motor, [0, 1.5, 3]), documents, scan_id=last_scan_id(lab.catalog) + 1)
    monkeypatch.setattr(writer, "FLUSH_DELAY", 0)
    monkeypatch.setattr(writer, "LONGEST_DELAY", 0)
    store, uid = writer.writer_for(lab.catalog), documents[0][1]["uid"]
    for name, doc in documents[:-1]:
        store(name, doc)
        for timer in (thread for thread in threading.enumerate() if isinstance(thread, threading.Timer)):
            timer.join(60 if timer.interval == 0 else 0)
    stored = lab.catalog[uid]["primary"].read()
    assert stored["motor"].values.tolist() == [0, 1.5, 3]
    assert stored["tes_batch"].dtype.kind == "i"
    np.testing.assert_array_equal(np.concatenate(stored["tes_traces"].values), documents.traces().counts)
