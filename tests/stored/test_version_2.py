"""What release 0.2.0 stored still opens, whole."""

import json
import runpy
import shutil
from pathlib import Path

import pytest
from databroker.queries import Key

import bluesky_tes as bt
from bluesky_tes import sim

STORED = Path(__file__).with_name("v2")
EXPECTED = json.loads((STORED / "expected.json").read_text(encoding="utf-8"))
WRITER = runpy.run_path(str(Path(__file__).with_name("write.py")))


def assert_whole(result, expected):
    found = WRITER["fingerprint"](result)  # A later release may add fields.
    assert {name: found.get(name) for name in expected} == pytest.approx(expected, abs=0, nan_ok=True)


@pytest.mark.parametrize(("method", "column"), [("weighted", "gain"), ("flashes", "flashes.photon_number")])
def test_tags(method, column):
    assert EXPECTED[method][f"{column}.size"] > 0
    assert_whole(bt.load_tags(STORED / f"{method}-tags.h5"), EXPECTED[method])


@pytest.mark.parametrize("method", ["weighted", "flashes"])
def test_a_calibration_keeps_its_identity_and_still_counts(method):
    calibration = bt.load_calibration(STORED / f"{method}-calibration.h5")
    assert calibration.id == EXPECTED[method]["calibration.id"]
    recording = WRITER["DETECTOR"].record(sim.Flashes((2e-6,), mean=1), 100, seed=6)
    tags = bt.analyze(recording.traces, calibration, method=method)
    assert len(tags) == pytest.approx(len(recording.time), abs=3)


def test_notes_keep_their_codes():
    note = bt.load_calibration(STORED / "weighted-calibration.h5").notes[-1]
    assert (note.code, note) == ("example", "a note with a code")


@pytest.mark.filterwarnings("ignore::bluesky_tes.AnalysisWarning")  # The runs are short, and have a note.
def test_catalog(tmp_path):
    catalog = bt.open_catalog(shutil.copytree(STORED / "catalog", tmp_path / "copy"))  # Opening writes to it.
    with catalog.context:
        for sample, statistics in {"pulsed": bt.run_pulsed, "thinned": bt.run_g2}.items():
            (run,) = catalog.search(Key("sample") == sample).values()
            assert_whole(bt.run_tags(run), EXPECTED[sample]["tags"])
            assert_whole(statistics(run), EXPECTED[sample]["statistics"])
            assert_whole(bt.run_traces(run, 8, 12), EXPECTED[sample]["traces"])
        assert run["primary"].read(variables=["tes_kept"])["tes_kept"].values.tolist() == [1, 0, 1]
        with pytest.raises(ValueError, match="not kept"):
            bt.run_traces(run, 4, 8)
