"""What release 0.1.0 stored still opens, whole."""

import json
import shutil
from pathlib import Path

import pytest
from databroker.queries import Key

import bluesky_tes as bt


@pytest.fixture
def stored(tmp_path):
    """A copy, because opening a catalog rewrites its paths."""
    return shutil.copytree(Path(__file__).with_name("v1"), tmp_path / "stored")


@pytest.fixture
def expected(stored):
    return json.loads((stored / "expected.json").read_text())


def assert_whole(tags, expected):
    assert tags.time.tolist() == expected["time"]
    assert tags.live.duration == pytest.approx(expected["live_time"])
    assert tags.calibration.id == expected["calibration_id"]
    assert len(tags.start_times_ps) == tags.trace_count == 4


def test_calibration(stored, expected):
    calibration = bt.load_calibration(stored / "calibration.h5")
    assert calibration.id == expected["calibration_id"]
    (trace_file,) = (path for path in stored.glob("catalog/traces/*.h5") if "tags" not in path.name)
    assert bt.analyze(bt.read_traces(trace_file), calibration).time == pytest.approx(
        expected["time"], abs=20e-9
    )


def test_tags(stored, expected):
    assert_whole(bt.load_tags(stored / "tags.h5"), expected)


def test_catalog(stored, expected):
    catalog = bt.open_catalog(stored / "catalog")
    with catalog.context:
        (run,) = catalog.search(Key("sample") == "fixture").values()
        assert bt.run_traces(run, 0, 4).volts.sum() == pytest.approx(expected["sum_of_volts"])
        assert bt.run_g2(run).pairs.tolist() == expected["pairs"]
        assert run["primary"].read(variables=["tes_batch"])["tes_batch"].values.tolist() == [0, 1]
        assert_whole(bt.run_tags(run), expected)
