from dataclasses import replace

import numpy as np
import pytest

from bluesky_tes import G2, analyze, cross_correlation, g2
from bluesky_tes.cli import main
from bluesky_tes.formats.tag_files import load_tags, save_tags
from bluesky_tes.sim import Bench, ClickDetector, CoherentLight, Detector, Flashes

LIGHTS = {
    "a": CoherentLight(5e5),
    "b": CoherentLight(3e5),
    "flashes": Flashes((3e-6,), 2),
    "dark": CoherentLight(0),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, calibration):
    folder = tmp_path_factory.mktemp("tags")
    for seed, (name, light) in enumerate(LIGHTS.items()):
        save_tags(analyze(Detector().record(light, 400, seed).traces, calibration), folder / f"{name}.h5")
    return folder


@pytest.fixture(autouse=True)
def _inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None)


@pytest.mark.parametrize(
    ("inputs", "in_python"),
    [
        ("a.h5", lambda a, b, **bins: g2(a, **bins)),
        ("a.h5 b.h5", lambda a, b, **bins: G2.merge([g2(a, **bins), g2(b, **bins)])),
        ("a.h5 --cross b.h5", cross_correlation),
    ],
    ids=["one run", "two runs", "two detectors"],
)
def test_g2_writes_the_numbers_of_the_python_call(inputs, in_python, capsys):
    assert main(f"g2 {inputs} --bin 50ns --max-lag 2us -o g2.csv".split()) == 0
    rows, curve = (
        table("g2.csv"),
        in_python(load_tags("a.h5"), load_tags("b.h5"), bin_width=5e-8, max_lag=2e-6),
    )
    assert rows.dtype.names[:5] == ("lag_s", "g2", "g2_error", "pairs", "expected")
    for column, field in zip(rows.dtype.names, ("lag", "g2", "error", "pairs", "expected"), strict=False):
        assert rows[column] == pytest.approx(getattr(curve, field), rel=1e-9, abs=0)
    assert capsys.readouterr().err == ""


def test_g2_warns_of_pulsed_light(capsys):
    assert main(["g2", "flashes.h5", "-o", "g2.csv"]) == 0
    assert "warning: the light is pulsed" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["g2 drifted.h5 --cross a.h5 -o g2.csv", "pulsed drifted.h5"])
def test_doubts_about_the_tags_are_repeated(command, calibration, capsys):
    tags = load_tags("flashes.h5")
    doubtful = replace(calibration, notes=("the light was dim",))
    save_tags(replace(tags, amplitude=1.2 * tags.amplitude, calibration=doubtful), "drifted.h5")
    assert main(command.split()) == 0
    warnings = capsys.readouterr().err
    assert "drifted.h5: the light was dim" in warnings
    assert "drifted.h5: gain has drifted" in warnings


def test_pulsed_counts_the_photons_of_each_flash(capsys):
    assert main(["pulsed", "flashes.h5", "-o", "distribution.csv", "--flashes", "flashes.csv"]) == 0
    truth = np.bincount(Detector().record(LIGHTS["flashes"], 400, 2).trace, minlength=400)
    flashes = table("flashes.csv")
    assert np.mean(flashes["photon_number"] == truth) > 0.98
    assert np.array_equal(table("distribution.csv")["flashes"], np.bincount(flashes["photon_number"]))
    assert "fano" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("g2 a.h5 -o a.h5", "must end in .csv"),
        ("g2 a.h5 a.h5 -o no.csv", "given twice"),
        ("g2 a.h5 --bin 25s -o no.csv", "bin width (25 s)"),
        ("g2 missing.h5 -o no.csv", "missing.h5"),
        ("g2 dark.h5 -o no.csv", "dark.h5: too few photons"),
        ("pulsed a.h5 -o no.csv", "a.h5: no flash"),
    ],
)
def test_a_failure_names_its_cause_and_writes_nothing(command, cause, folder, capsys):
    assert main(command.split()) == 1
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert not (folder / "no.csv").exists()


def test_twin_beams_and_a_logic_herald_from_the_bench(calibration, capsys):
    bench = Bench(Detector(samples=3000), Flashes((2e-6,), 1), attenuation=0, shutter_open=True)
    bench.second_detector, bench.twin_beams, bench.efficiencies = Detector(), True, (0.8, 0.8)
    for name, traces in zip(["signal", "idler"], bench.record_channels(500), strict=True):
        save_tags(analyze(traces, calibration), f"{name}.h5")
    assert main(["joint", "signal.h5", "idler.h5", "-o", "joint.csv"]) == 0
    rows = table("joint.csv")
    assert rows["noise_reduction"][0] == pytest.approx(0.2, abs=3 * rows["noise_reduction_error"][0])
    assert rows["flashes"].sum() == pytest.approx(500, abs=5)
    assert main(["heralded", "signal.h5", "--herald", "idler.h5", "--photons", "2", "-o", "two.csv"]) == 0
    assert table("two.csv")["probability"].argmax() == 2

    bench.second_detector = ClickDetector()
    signal, clicks = bench.record_channels(200)
    save_tags(analyze(signal, calibration), "later.h5")
    np.savez("clicks.npz", volts=clicks.volts, sample_interval=clicks.sample_interval)
    assert main(["heralded", "later.h5", "--logic", "clicks.npz", "-o", "clicked.csv"]) == 0
    assert table("clicked.csv")["flashes"].sum() == np.count_nonzero(bench.second_truth.flashes.photon_number)

    save_tags(load_tags("idler.h5")[:200], "earlier.h5")
    capsys.readouterr()
    assert main(["g2", "later.h5", "--cross", "earlier.h5", "-o", "cross.csv"]) == 1
    assert "later.h5, earlier.h5: the two sets of tags were not recorded together" in capsys.readouterr().err
