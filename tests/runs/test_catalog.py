import hashlib
import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import asdict

import numpy as np
import pytest
from bluesky import FailedStatus, RunEngine
from bluesky import plans as bp
from bluesky_tiled_plugins import TiledWriter
from tiled.alembic_utils import downgrade
from tiled.catalog import in_memory
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH
from tiled.catalog.core import ALL_REVISIONS
from tiled.client import Context, from_context
from tiled.server.app import build_app

import bluesky_tes as bt
from bluesky_tes import plans
from bluesky_tes.callbacks import Analyzer
from bluesky_tes.catalog.opening import last_scan_id
from bluesky_tes.cli import main


def assert_same_tags(first, second):
    np.testing.assert_equal(
        *({**asdict(tags), "calibration": tags.calibration.id} for tags in (first, second))
    )


def digests(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and not path.name.endswith("-shm"))
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


def save_npz(path, traces):
    np.savez(path, counts=traces.counts, volts_per_count=traces.volts_per_count, sample_interval=2e-9)


@pytest.fixture
def command(lab, monkeypatch, capsys):
    """Run the command line on the shared catalog, without opening it anew."""
    monkeypatch.setattr("bluesky_tes.catalog.opening.open_catalog", lambda *_, **__: lab.catalog)

    def run(name, *arguments):
        status = main([name, str(lab.folder), *map(str, arguments)])
        return status, "".join(capsys.readouterr())

    return run


def test_helpers_return_what_the_analyzer_found(lab, calibration):
    tags = bt.analyze(lab.cw_traces, calibration)
    assert_same_tags(bt.run_tags(lab.cw), tags)
    stored, direct = asdict(bt.run_g2(lab.cw)), asdict(bt.g2(tags))
    assert (stored.pop("notes"), stored.pop("method")) == (direct.pop("notes"), direct.pop("method"))
    for field in stored:
        np.testing.assert_allclose(stored[field], direct[field], rtol=1e-6, err_msg=field)
    np.testing.assert_equal(
        *([asdict(each) for each in scan] for scan in (bt.run_separations(lab.pairs), lab.separations))
    )


def test_a_slice_of_traces_crosses_batches(lab):
    np.testing.assert_equal(asdict(bt.run_traces(lab.cw, 95, 205)), asdict(lab.cw_traces[95:205]))
    assert len(bt.run_traces(lab.cw, 290, 1000)) == 10


def test_helpers_say_what_a_run_lacks(lab):
    with pytest.raises(ValueError, match=r"\(scan_delay\) holds no g2"):
        bt.run_g2(lab.pairs)
    with pytest.raises(ValueError, match="choose a digitizer among tes"):
        bt.run_tags(lab.cw, "idler")
    with pytest.raises(ValueError, match="has traces 0 to 300"):
        bt.run_traces(lab.cw, 300, 301)


def test_streams_read_through_tiled_itself(lab):
    primary = lab.cw["primary"].read()
    assert primary["tes_traces"].dims == ("time", "tes_trace", "tes_sample")
    assert primary["tes_photons"].sum() == lab.cw.stop["analysis"]["tes"]["photons"]
    assert lab.cw["tes_photons"]["time_s"].shape[0] >= primary["tes_photons"].sum()
    assert {doc["name"] for name, doc in lab.cw.documents() if name == "descriptor"} == set(lab.cw)


def test_a_run_without_photons_and_one_trace_a_batch(lab):
    tes = lab.devices[0]
    tes.traces_per_batch.put(1)
    (uid,) = lab.engine(bp.scan([tes], lab.devices[1], 20, 21, 2), bluesky_tes={"dark": True})
    run = lab.catalog[uid]
    tags = bt.run_tags(run)
    assert (len(tags), tags.trace_count, tags.time.dtype) == (0, 2, float)
    np.testing.assert_array_equal(bt.run_traces(run, 0, 2).start_times_ps, tags.start_times_ps)


def test_reanalysis_makes_a_derived_run_and_leaves_the_source(lab, command):
    before, source = digests(lab.folder / "traces"), list(lab.pairs.documents())
    status, output = command("reanalyze", lab.pairs.start["scan_id"], "--method", "paper")
    derived = lab.catalog[-1]
    assert status == 0
    assert f"paper; from {lab.pairs.start['uid'][:8]}" in output
    assert (derived.start["source_run"], derived.start["sample"]) == (lab.pairs.start["uid"], "nbn")
    assert [each.delay for each in bt.run_separations(derived)] == [239e-9, 493e-9]
    expected = bt.analyze(bt.run_traces(derived, 0, 400), bt.run_calibration(lab.pairs), method="paper")
    assert_same_tags(bt.run_tags(derived), expected)
    assert before.items() < digests(lab.folder / "traces").items()
    assert list(lab.catalog[lab.pairs.start["uid"]].documents()) == source


def test_a_run_whose_traces_are_gone_gets_no_derived_run(lab, tmp_path):
    latest = lab.catalog[-1].start["uid"]
    hidden = (lab.folder / "traces").rename(tmp_path / "hidden")
    try:
        with pytest.raises(FileNotFoundError, match=r"its trace file, .*tes-.*, is missing"):
            bt.reanalyze(lab.catalog, lab.cw)
    finally:
        hidden.rename(lab.folder / "traces")
    assert lab.catalog[-1].start["uid"] == latest


def test_files_of_different_lengths_and_scales_import_as_one_run(lab, calibration, command, tmp_path):
    first, second = lab.cw_traces[:7], lab.cw_traces[7:20]
    save_npz(tmp_path / "a1.npz", first)
    save_npz(tmp_path / "a2.npz", bt.Traces(2 * second.counts, 2e-9, second.volts_per_count / 2))
    bt.save_calibration(calibration, tmp_path / "calibration.h5")
    status, output = command("import", tmp_path / "a*.npz", "--calibration", tmp_path / "calibration.h5")
    assert status == 0
    assert "in 20 traces" in output
    np.testing.assert_allclose(bt.run_traces(lab.catalog[-1], 0, 20).volts, lab.cw_traces[:20].volts)

    assert command("export", -1, "-o", tmp_path / "tags.h5")[0] == 0
    expected = bt.analyze(lab.cw_traces[:20], calibration)
    np.testing.assert_allclose(bt.load_tags(tmp_path / "tags.h5").time, expected.time, atol=1e-11)


def test_files_of_different_types_and_clocks_import_as_they_read(lab, tmp_path):
    counts = lab.cw_traces.counts
    np.savez(tmp_path / "1.npz", counts=counts[:2].astype(np.int8), start_times_ps=[0, 10**9])
    np.savez(tmp_path / "2.npz", counts=counts[2:5])
    np.savez(tmp_path / "3.npz", counts=counts[5:6] + 0.25)
    options = {"sample_interval": 2e-9, "volts_per_count": 5e-5}
    files = len(list((lab.folder / "traces").iterdir()))
    stored = bt.run_traces(bt.import_files(lab.catalog, tmp_path, **options), 0, 99)
    np.testing.assert_equal(asdict(stored), asdict(bt.read_traces(tmp_path, **options)))
    assert len(list((lab.folder / "traces").iterdir())) == files + 1


def test_a_bad_file_makes_no_run_and_leaves_no_copy(lab, tmp_path):
    save_npz(tmp_path / "1.npz", bt.Traces(np.zeros((900, 5000), np.int16), 2e-9))
    (tmp_path / "2.npz").write_bytes(b"PK")
    runs, files = len(lab.catalog.keys()), set((lab.folder / "traces").iterdir())
    with pytest.raises(bt.FileFormatError, match=r"2\.npz"):
        bt.import_files(lab.catalog, tmp_path)
    assert (len(lab.catalog.keys()), set((lab.folder / "traces").iterdir())) == (runs, files)


def test_the_command_line_lists_runs_and_names_what_is_missing(lab, command):
    status, output = command("runs")
    assert status == 0
    assert output.splitlines()[1].split()[:2] == ["1", lab.cw.start["uid"][:8]]
    assert command("export", 999, "-o", "tags.csv")[1].startswith(
        "bluesky-tes: error: the catalog has no single run 999"
    )
    assert "catalog's own files" in command("export", 1, "-o", lab.folder / "traces" / "x.h5")[1]


def test_a_run_that_never_ended_can_be_read_and_reanalysed(lab, calibration, devices, documents, engine):
    engine(plans.scan_delay(*devices, [239e-9], traces=8), documents, scan_id=last_scan_id(lab.catalog) + 1)
    writer = TiledWriter(lab.catalog)
    for name, doc in documents[:-1]:  # All that a killed process would have sent.
        writer(name, doc)
    run = lab.catalog[documents[0][1]["uid"]]
    np.testing.assert_array_equal(bt.run_traces(run, 0, 99).counts, documents.traces().counts)
    assert bt.reanalyze(lab.catalog, run, calibration).stop["analysis"]["tes"]["traces"] == 8


def test_a_broken_flight_keeps_the_batches_that_were_not_yet_collected(
    lab, engine, bench, devices, monkeypatch
):
    batches = [bench.record(4) for _ in range(3)]  # The first only describes the flight.
    monkeypatch.setattr(bench, "record", lambda _: batches.pop())
    plan = bp.fly(devices[:1], stream_name="primary", collect=True)
    with pytest.raises(FailedStatus):
        engine(plan, TiledWriter(lab.catalog), scan_id=last_scan_id(lab.catalog) + 1)
    assert len(bt.run_traces(lab.catalog[-1], 0, 99)) == 8


def test_a_new_session_goes_on_from_the_catalog(lab, calibration, devices, monkeypatch):
    monkeypatch.setattr("bluesky_tes.callbacks.calibrating.calibrate", lambda *_, **__: calibration)
    (uid,) = lab.engine(plans.calibrate_detector(*devices[:2], dark=1, light=1))
    monkeypatch.undo()
    with pytest.warns(bt.AnalysisWarning, match="not analysed"):
        lab.engine(plans.calibrate_detector(*devices[:2], dark=1, light=1, attenuation=60))

    engine = RunEngine(context_managers=[])
    _, analyzer = bt.attach(engine, lab.catalog, devices[0])
    assert analyzer.calibrations["tes"].id == calibration.id
    (next_uid,) = engine(bp.count(devices[1:]))
    assert lab.catalog[next_uid].start["scan_id"] == lab.catalog[uid].start["scan_id"] + 2


def test_attaching_again_replaces_the_first_attachment(lab, devices, tmp_path):
    tes, engine = devices[0], RunEngine(context_managers=[])
    (tmp_path / "catalog.db").touch()
    tes.directory = tmp_path / "traces"  # As another catalog would have left it.
    for _ in range(2):
        bt.attach(engine, lab.catalog, tes)
    assert tes.directory == lab.folder / "traces"
    (uid,) = engine(bp.count(devices[1:]))
    assert lab.catalog[uid].stop["exit_status"] == "success"
    with pytest.raises(TypeError, match="only digitizers, not 'attenuator'"):
        bt.attach(engine, lab.catalog, *devices)


QUERIES = """
import json, sys
from databroker.queries import Key, ScanID, TimeRange
import bluesky_tes as bt

catalog, started, calibration = bt.open_catalog(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
queries = {
    "time": TimeRange(until=started + 1e-3),
    "scan_id": ScanID(1),
    "metadata": Key("operator") == "ada",
}
found = {name: list(catalog.search(query)) for name, query in queries.items()}
run = catalog.search(Key("stop.analysis.tes.calibration") == calibration).values().first()
derived = bt.reanalyze(catalog, catalog[2])
print(json.dumps([found, len(bt.run_tags(run)), bt.run_traces(run, 5, 6).counts.tolist(), derived.stop]))
"""


def test_a_copy_answers_queries_in_a_new_process_without_its_original(lab, calibration, tmp_path):
    copy, hidden = tmp_path / "copy é", tmp_path / "hidden"
    shutil.copytree(lab.folder, copy)
    (lab.folder / "traces").rename(hidden)
    before = digests(lab.folder)
    try:
        arguments = [sys.executable, "-c", QUERIES, copy, str(lab.cw.start["time"]), calibration.id]
        result = subprocess.run(arguments, capture_output=True, text=True, check=False)
        assert digests(lab.folder) == before
    finally:
        hidden.rename(lab.folder / "traces")
    assert not result.stderr
    found, photons, counts, derived_stop = json.loads(result.stdout)
    assert list(found.values()) == [[lab.cw.start["uid"]]] * 3
    assert photons == lab.cw["tes_photons"]["trace"].shape[0]
    assert counts == lab.cw_traces[5].counts.tolist()
    assert derived_stop["analysis"]["tes"]["traces"] == 400
    with closing(sqlite3.connect(copy / "catalog.db")) as database:
        assert "my runs" not in "".join(database.iterdump())  # Tiled keeps paths nowhere else.


def test_newer_damaged_and_missing_catalogs_are_refused(lab, tmp_path):
    for file in lab.folder.glob("catalog.db*"):
        shutil.copy(file, tmp_path)
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database, database:
        database.execute("UPDATE bluesky_tes SET format_version = 2")
    with pytest.raises(bt.FileFormatError, match=r"format version 2.*upgrade"):
        bt.open_catalog(tmp_path)
    (tmp_path / "catalog.db").write_text("not a database, though long enough to be read as one")
    with pytest.raises(bt.FileFormatError, match=r"catalog\.db: file is not a database"):
        bt.open_catalog(tmp_path)
    with pytest.raises(bt.FileFormatError, match="no catalog here"):
        bt.open_catalog(tmp_path / "typo", create=False)
    assert not (tmp_path / "typo").exists()


def test_a_catalog_of_an_older_tiled_is_upgraded_and_one_of_a_newer_refused(lab, tmp_path, monkeypatch):
    folder = shutil.copytree(lab.folder, tmp_path / "copy", ignore=shutil.ignore_patterns("traces"))
    database, old = folder / "catalog.db", ALL_REVISIONS[2]
    downgrade(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, f"sqlite+aiosqlite:///{database}", old)
    with monkeypatch.context() as patch:
        patch.setattr("bluesky_tes.catalog.database.upgrade", lambda *_: 1 / 0)
        with pytest.raises(bt.FileFormatError, match="could not be upgraded, so it is unchanged"):
            bt.open_catalog(folder)

    catalog = bt.open_catalog(folder)
    with catalog.context:
        assert bt.run_calibration(catalog[1]).id == bt.run_calibration(lab.cw).id
    with closing(sqlite3.connect(folder / f"catalog-{old}.db")) as backup:
        assert backup.execute("SELECT * FROM alembic_version").fetchall() == [(old,)]

    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = 'future'")
    with pytest.raises(bt.FileFormatError, match="needs a newer Tiled"):
        bt.open_catalog(folder)


def test_a_facilitys_tiled_and_a_stock_writer_serve_as_well(
    engine, bench, devices, calibration, documents, tmp_path
):
    storage = [str(tmp_path / "arrays"), f"sqlite:///{tmp_path / 'tables.db'}"]
    with Context.from_app(
        build_app(in_memory(writable_storage=storage, readable_storage=[tmp_path]))
    ) as context:
        client = from_context(context)
        analyzer = Analyzer(calibration)
        analyzer.subscribe(TiledWriter(client))
        bench.shutter_open = True
        (uid,) = engine(bp.fly(devices[:1], stream_name="primary", collect=True), [analyzer, documents])
        assert_same_tags(bt.run_tags(client[uid]), bt.analyze(documents.traces(), calibration))
        np.testing.assert_array_equal(bt.run_traces(client[uid], 3, 9).counts, documents.traces().counts[3:9])
